#pragma once

#include <atomic>
#include <cstdint>

#include "common/os/syscall.h"

namespace ptmon::collector {

// A lock for which nobody waits without limit: its holder may be frozen, or may be the very thread
// that a signal interrupted. Signal-safe.
class ShortLock {
 public:
  class Guard {
   public:
    Guard(ShortLock& lock, uint64_t limit) : lock_(lock), held_(lock.acquire(limit)) {}
    Guard(const Guard&) = delete;
    Guard& operator=(const Guard&) = delete;
    ~Guard() {
      if (held_) lock_.release();
    }
    explicit operator bool() const { return held_; }

   private:
    ShortLock& lock_;
    bool held_;
  };

 private:
  enum : uint32_t { kFree, kHeld, kContended };

  bool acquire(uint64_t limit) {
    uint32_t expected = kFree;
    if (state_.compare_exchange_strong(expected, kHeld)) return true;
    const uint64_t deadline = os::now() + limit;
    while (state_.exchange(kContended) != kFree) {
      const uint64_t time = os::now();
      if (time >= deadline) return false;
      os::wait_until(state_, deadline - time, [](uint32_t state) { return state != kContended; });
    }
    return true;
  }

  void release() {
    if (state_.exchange(kFree) == kContended) os::wake_all(state_);
  }

  std::atomic<uint32_t> state_ = kFree;
};

}  // namespace ptmon::collector
