#pragma once

#include <algorithm>
#include <array>
#include <cstdint>

namespace ptmon::collector {

// Ranges of addresses, for deciding what need not be captured. It errs only by answering no: where
// ranges overlap, or were added after it was full. Signal-safe, and too large for a stack.
class RangeSet {
 public:
  void clear() { size_ = 0; }

  void add(uintptr_t begin, uintptr_t end) {
    if (size_ == ranges_.size() || begin >= end) return;
    const size_t index = count_from_or_below(begin);
    std::copy_backward(ranges_.begin() + index, ranges_.begin() + size_,
                       ranges_.begin() + size_ + 1);
    ranges_[index] = {begin, end};
    ++size_;
  }

  // Whether a single range holds all of these bytes.
  [[nodiscard]] bool holds(uintptr_t address, size_t size) const {
    const size_t count = count_from_or_below(address);
    return count > 0 && address + size <= ranges_[count - 1].end;
  }

 private:
  struct Range {
    uintptr_t begin;
    uintptr_t end;
  };

  [[nodiscard]] size_t count_from_or_below(uintptr_t address) const {
    const auto above =
        std::partition_point(ranges_.begin(), ranges_.begin() + size_,
                             [&](const Range& range) { return range.begin <= address; });
    return static_cast<size_t>(above - ranges_.begin());
  }

  std::array<Range, 1024> ranges_{};  // sorted by their beginnings
  size_t size_ = 0;
};

}  // namespace ptmon::collector
