#pragma once

#include <cstdint>

namespace ptmon {

// When something happened, in nanoseconds: at some moment from `begin` to `end`.
struct Interval {
  uint64_t begin = 0;
  uint64_t end = 0;

  [[nodiscard]] bool precedes(const Interval& other) const { return end < other.begin; }
  [[nodiscard]] bool overlaps(const Interval& other) const {
    return !precedes(other) && !other.precedes(*this);
  }
  [[nodiscard]] bool contains(uint64_t time) const { return time >= begin && time <= end; }
  bool operator==(const Interval&) const = default;
};

// Never before time 0.
inline uint64_t earlier_by(uint64_t time, uint64_t span) { return time > span ? time - span : 0; }

}  // namespace ptmon
