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

// Dumps that wait for their turn. One may be of a crash, so meanwhile no thread is waited for.
extern constinit std::atomic<uint32_t> waiting_dumps;

// How a running thread may be found. Both are for the helper alone.
struct CaptureMethods {
  bool timers = false;   // a sample, which the thread cannot notice
  bool signals = false;  // a last resort, since it can interrupt a system call
};

struct ThreadSnapshot {
  const ThreadSlot* thread = nullptr;
  format::Registers position = {};  // none if it was not found
  // Empty where the thread stands still. Valid until the next snapshot.
  uintptr_t stack_address = 0;
  std::span<const std::byte> stack = {};
};

class ThreadFinder {
 public:
  // Visits every thread once, as soon as it is found.
  template <typename Visit>
  void find_all(CaptureMethods methods, Visit visit) {
    start(methods);
    const auto visit_until_left = [&](size_t left) {
      while (const auto snapshot = next_found(left)) visit(*snapshot);
    };
    threads.for_each([&](ThreadSlot& thread) {
      if (const auto snapshot = find_or_defer(thread)) visit(*snapshot);
      visit_until_left(pending_.size() - 1);
    });
    visit_until_left(0);
  }

 private:
  // A sample with the registers and this much of the stack fits a perf ring of the usual size.
  static constexpr uint32_t kStackBytes = 31 * 1024;

  struct PendingThread {
    ThreadSlot* thread = nullptr;
    uint64_t began = 0;
    os::PerfRing timer;
    unsigned signals_sent = 0;
  };

  void start(CaptureMethods methods);
  [[nodiscard]] bool is_out_of_time() const;
  std::optional<ThreadSnapshot> find_or_defer(ThreadSlot& thread);
  // Returns a pending thread that has been found. It waits while more than `left` are pending.
  std::optional<ThreadSnapshot> next_found(size_t left);
  std::optional<ThreadSnapshot> advance(PendingThread& pending);
  std::optional<ThreadSnapshot> take_sample(PendingThread& pending);
  std::optional<ThreadSnapshot> take_held(ThreadSlot& thread);

  CaptureMethods methods_;
  uint64_t deadline_ = 0;
  size_t pending_count_ = 0;
  std::array<PendingThread, 16> pending_{};
  std::array<std::byte, kRedZoneBytes + kStackBytes> stack_{};
};

}  // namespace ptmon::collector
