#include "lab/record/lifetimes.h"

#include <algorithm>

namespace ptmon::lab {

uint32_t Lifetimes::begin(uint64_t address, uint64_t size) {
  const uint64_t end = address + std::max<uint64_t>(size, 1);
  auto next = intervals_.lower_bound(address);
  if (next != intervals_.begin()) {
    Interval& before = std::prev(next)->second;
    if (before.end > end) intervals_.emplace(end, before);
    before.end = std::min(before.end, address);
  }
  while (next != intervals_.end() && next->first < end) {
    if (next->second.end > end) intervals_.emplace(end, next->second);
    next = intervals_.erase(next);
  }
  intervals_.emplace(address, Interval{end, ++count_});
  return count_;
}

uint32_t Lifetimes::at(uint64_t address) const {
  const auto next = intervals_.upper_bound(address);
  if (next == intervals_.begin()) return 0;
  const Interval& interval = std::prev(next)->second;
  return address < interval.end ? interval.lifetime : 0;
}

}  // namespace ptmon::lab
