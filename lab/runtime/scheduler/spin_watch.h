#pragma once

#include <array>
#include <cstdint>

#include "lab/protocol/event.h"
#include "lab/runtime/state.h"

namespace ptmon::lab::runtime {

// Tells when a thread goes round a loop in which it finds nothing new. Such a thread waits for
// another, which would never get to run.
class SpinWatch {
 public:
  // Returns how many events in a row were repeats. `found` is what the memory held before.
  uint32_t observe(const Event& event, uint64_t found) {
    const uint64_t place = scrambled(event.site + static_cast<uint8_t>(event.action));
    const uint64_t sight = scrambled(place ^ event.address) + found;
    uint64_t& last = sights_[place % sights_.size()];
    repeats_ = last == sight ? repeats_ + 1 : 0;
    last = sight;
    if (repeats_ == 0) next_yield_ = kFirstYield;
    return repeats_;
  }

  // True ever more seldom, since the loop may also be making progress in a register.
  bool should_yield() {
    if (repeats_ < next_yield_) return false;
    next_yield_ = repeats_ + (repeats_ < kLongestGap ? repeats_ : kLongestGap);
    return true;
  }

 private:
  static constexpr uint32_t kFirstYield = 24;
  static constexpr uint32_t kLongestGap = 1024;

  std::array<uint64_t, 128> sights_{};
  uint32_t repeats_ = 0;
  uint32_t next_yield_ = kFirstYield;
};

}  // namespace ptmon::lab::runtime
