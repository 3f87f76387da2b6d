#include "lab/record/lifetimes.h"

#include <algorithm>

namespace ptmon::lab {

uint32_t Lifetimes::begin(uint64_t address, uint64_t size) {
  const uint64_t end = address + std::max<uint64_t>(size, 1);
  auto next = stretches_.lower_bound(address);
  if (next != stretches_.begin()) {
    Stretch& before = std::prev(next)->second;
    if (before.end > end) stretches_.emplace(end, before);
    before.end = std::min(before.end, address);
  }
  while (next != stretches_.end() && next->first < end) {
    if (next->second.end > end) stretches_.emplace(end, next->second);
    next = stretches_.erase(next);
  }
  stretches_.emplace(address, Stretch{end, ++count_});
  return count_;
}

uint32_t Lifetimes::at(uint64_t address) const {
  const auto next = stretches_.upper_bound(address);
  if (next == stretches_.begin()) return 0;
  const Stretch& stretch = std::prev(next)->second;
  return address < stretch.end ? stretch.lifetime : 0;
}

}  // namespace ptmon::lab
