#pragma once

#include <algorithm>
#include <vector>

#include "common/model/interval.h"

namespace ptmon::decoder::addresses {

// When some thread may have run without being replayed.
class BlindTimes {
 public:
  BlindTimes() = default;
  explicit BlindTimes(std::vector<Interval> times) {
    std::sort(times.begin(), times.end(),
              [](const Interval& a, const Interval& b) { return a.begin < b.begin; });
    for (const Interval& time : times) {
      if (times_.empty() || times_.back().precedes(time)) times_.push_back(time);
      times_.back().end = std::max(times_.back().end, time.end);
    }
  }

  [[nodiscard]] bool overlap(const Interval& time) const {
    const auto next = std::partition_point(
        times_.begin(), times_.end(), [&](const Interval& blind) { return blind.precedes(time); });
    return next != times_.end() && !time.precedes(*next);
  }

 private:
  std::vector<Interval> times_;
};

}  // namespace ptmon::decoder::addresses
