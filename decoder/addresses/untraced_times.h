#pragma once

#include <algorithm>
#include <vector>

#include "common/model/interval.h"

namespace ptmon::decoder::addresses {

// The times at which some thread may have run code that is not emulated, and so written anything.
class UntracedTimes {
 public:
  UntracedTimes() = default;
  explicit UntracedTimes(std::vector<Interval> times) {
    std::ranges::sort(times, {}, &Interval::begin);
    for (const Interval& time : times) {
      if (times_.empty() || times_.back().precedes(time)) times_.push_back(time);
      times_.back().end = std::max(times_.back().end, time.end);
    }
  }

  [[nodiscard]] bool overlap(const Interval& time) const {
    const auto next = std::ranges::partition_point(
        times_, [&](const Interval& untraced) { return untraced.precedes(time); });
    return next != times_.end() && !time.precedes(*next);
  }

 private:
  std::vector<Interval> times_;
};

}  // namespace ptmon::decoder::addresses
