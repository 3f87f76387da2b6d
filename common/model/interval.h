#pragma once

#include <cstdint>

namespace ptmon {

// When something happened, in nanoseconds: at some moment from `begin` to `end`.
struct Interval {
  uint64_t begin = 0;
  uint64_t end = 0;

  [[nodiscard]] bool precedes(const Interval& other) const { return end < other.begin; }
  [[nodiscard]] bool contains(uint64_t time) const { return time >= begin && time <= end; }
};

}  // namespace ptmon
