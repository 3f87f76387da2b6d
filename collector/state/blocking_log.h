// One thread's latest sleeps and waits for I/O. They say when it ran what lies between them.
//
// They are kept apart from the sync ring, so that a polling loop cannot push out the locks and the
// heap calls. Only the thread writes. A copy by another thread may catch the oldest entry changing.
#pragma once

#include <algorithm>
#include <array>
#include <atomic>
#include <span>

#include "common/format/dump.h"

namespace ptmon::collector {

class BlockingLog {
 public:
  static constexpr uint64_t kCapacity = 32;

  void reset() {
    count_ = polls_paid_until_ = 0;
    log_next_poll();
  }

  // Timing a wait for I/O costs a busy event loop 3%, so past a burst most of them are left out.
  // The decoder expects every sleep, but not every poll.
  [[gnu::always_inline]] bool skips_poll() {
    const uint32_t left = polls_to_skip_.load(std::memory_order_relaxed);
    if (left > 0) polls_to_skip_.store(left - 1, std::memory_order_relaxed);
    return left > 0;
  }

  void pay_for_poll(uint64_t time) {
    constexpr uint64_t kInterval = 2'000'000;
    constexpr uint64_t kBurst = 256 * kInterval;
    polls_paid_until_ = std::clamp(polls_paid_until_, time, time + kBurst) + kInterval;
    if (polls_paid_until_ > time + kBurst) polls_to_skip_.store(255, std::memory_order_relaxed);
  }

  // Logs the next poll, in case the rate of polls has fallen. Any thread may call it.
  void log_next_poll() { polls_to_skip_.store(0, std::memory_order_relaxed); }

  // Of a series of calls from one site with no sync event between, the first and the latest stay.
  format::BlockingCall& enter(uint64_t site, uint64_t sequence, uint64_t time) {
    const uint64_t count = count_.load(std::memory_order_relaxed);
    const auto repeats = [&](uint64_t back) {
      const format::BlockingCall& call = calls_[(count - back) % kCapacity];
      return count >= back && call.site == site && call.sequence == sequence;
    };
    const uint64_t number = repeats(1) && repeats(2) ? count - 1 : count;
    calls_[number % kCapacity] = {site, sequence, time, 0};
    count_.store(number + 1, std::memory_order_release);
    return calls_[number % kCapacity];
  }

  // Copies the oldest first, and shortens `into` to fit. Returns how many earlier calls are lost.
  uint64_t copy(std::span<format::BlockingCall>& into) const {
    const uint64_t count = count_.load(std::memory_order_acquire);
    into = into.first(std::min({count, kCapacity - 1, into.size()}));
    const uint64_t lost = count - into.size();
    for (size_t i = 0; i < into.size(); ++i) into[i] = calls_[(lost + i) % kCapacity];
    return lost;
  }

 private:
  std::atomic<uint64_t> count_ = 0;
  std::atomic<uint32_t> polls_to_skip_ = 0;
  uint64_t polls_paid_until_ = 0;
  std::array<format::BlockingCall, kCapacity> calls_{};
};

}  // namespace ptmon::collector
