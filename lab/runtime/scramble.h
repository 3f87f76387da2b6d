#pragma once

#include <cstdint>

namespace ptmon::lab::runtime {

// SplitMix64's finalizer: every bit of the result depends on every bit of the key.
constexpr uint64_t scrambled(uint64_t key) {
  key = (key ^ key >> 30) * 0xbf58476d1ce4e5b9;
  key = (key ^ key >> 27) * 0x94d049bb133111eb;
  return key ^ key >> 31;
}

}  // namespace ptmon::lab::runtime
