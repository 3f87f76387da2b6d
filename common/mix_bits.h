#pragma once

#include <cstddef>
#include <cstdint>

namespace ptmon {

// A hash for tables that take their index from the low bits, and keys that are far from random.
struct MixBits {
  size_t operator()(uint64_t key) const { return (key * 0x9e3779b97f4a7c15) >> 24; }
};

}  // namespace ptmon
