// Finds where each thread is, for a dump. A running thread's registers come with a copy of its
// stack from the same moment, since it does not wait for the dump. Signal-safe, and too large for a
// stack.
#pragma once

#include <array>
#include <optional>

#include "collector/state/thread_table.h"
#include "common/os/perf_event.h"

namespace ptmon::collector {

// What lies below the stack pointer is still in use.
inline constexpr size_t kRedZoneBytes = 128;

// Ample for a dump to write one thread that stands still. A dump's time limits grow by it.
inline constexpr uint64_t kTimeForEachThread = 500 * os::kMicrosecond;

// How a running thread may be found. Both are for the helper alone.
struct Means {
  bool timers = false;   // a sample, which the thread cannot notice
  bool signals = false;  // a last resort, since it can interrupt a system call
};

struct Sighting {
  const ThreadSlot* thread = nullptr;
  format::Registers position = {};  // none if it was not found
  // Empty where the thread stands still. Valid until the next sighting.
  uintptr_t stack_address = 0;
  std::span<const std::byte> stack = {};
};

class ThreadFinder {
 public:
  // Visits every thread once, as soon as it is found.
  template <typename Visit>
  void find_all(Means means, Visit visit) {
    start(means);
    const auto visit_until_left = [&](size_t left) {
      while (const auto sighting = next_found(left)) visit(*sighting);
    };
    threads.for_each([&](ThreadSlot& thread) {
      if (const auto sighting = find_or_pursue(thread)) visit(*sighting);
      visit_until_left(pursuits_.size() - 1);
    });
    visit_until_left(0);
  }

  // Another dump may be of a crash, so no running thread is waited for while there is one.
  std::atomic<uint32_t> waiting_dumps = 0;

 private:
  // With its registers, a sample of so much fits a ring of the usual size.
  static constexpr uint32_t kStackBytes = 31 * 1024;

  struct Pursuit {
    ThreadSlot* thread = nullptr;
    uint64_t began = 0;
    os::PerfRing timer;
    unsigned signals_sent = 0;
  };

  void start(Means means);
  [[nodiscard]] bool is_out_of_time() const;
  std::optional<Sighting> find_or_pursue(ThreadSlot& thread);
  // Waits for one while more than `left` threads are pursued.
  std::optional<Sighting> next_found(size_t left);
  std::optional<Sighting> advance(Pursuit& pursuit);
  std::optional<Sighting> take_sample(Pursuit& pursuit);
  std::optional<Sighting> take_held(ThreadSlot& thread);

  Means means_;
  uint64_t deadline_ = 0;
  size_t pursued_ = 0;
  std::array<Pursuit, 16> pursuits_{};
  std::array<std::byte, kRedZoneBytes + kStackBytes> stack_{};
};

}  // namespace ptmon::collector
