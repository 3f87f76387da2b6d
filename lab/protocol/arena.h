// The memory that the driver, which is the `ptmon` process, shares with libptmon-lab.so. The driver
// fills in the RunConfig before a run, and the library writes the rest as it goes, so the trace
// survives the process however that ends. The program can overwrite any of it, so the driver checks
// what it reads. Both sides are of one build, so this is no stored format.
#pragma once

#include <algorithm>
#include <array>
#include <atomic>
#include <cstddef>
#include <cstring>
#include <span>

#include "common/format/calls.h"
#include "common/format/registers.h"
#include "common/os/syscall.h"
#include "lab/protocol/event.h"
#include "lab/protocol/probe_mailbox.h"
#include "lab/protocol/schedule.h"
#include "lab/protocol/stepping.h"

namespace ptmon::lab {

// Holds the path that opens the arena.
inline constexpr const char* kArenaVariable = "PTMON_LAB_ARENA";

inline void notify(std::atomic<uint32_t>& futex) {
  futex.fetch_add(1);
  os::sys(SYS_futex, &futex, FUTEX_WAKE, INT32_MAX);
}

// Sleeps while the futex equals `seen`. Returns 0 or a negated error: EINTR after any handler.
inline long await_notify(const std::atomic<uint32_t>& futex, uint32_t seen, uint64_t limit) {
  const timespec span = os::to_timespec(limit);
  return os::sys(SYS_futex, &futex, FUTEX_WAIT, seen, &span);
}

template <typename Item, size_t kCapacity>
struct List {
  static constexpr size_t kMost = kCapacity;  // NOLINT(bugprone-dynamic-static-initializers)

  uint32_t count;
  std::array<Item, kCapacity> storage;

  [[nodiscard]] std::span<const Item> items() const {
    return {storage.data(), count < kCapacity ? count : kCapacity};
  }
  // Appends an item for the caller to fill in. Null when the list is full.
  Item* add() { return count < kCapacity ? &storage[count++] : nullptr; }
};

// What the driver asks of one run. Times are on the scheduler's clock.
struct RunConfig {
  bool is_scheduled;  // or else threads run freely, and nothing is logged
  // Skips the time that every thread would sleep through, and adds it to the program's clocks.
  bool uses_virtual_time;
  bool can_restart;  // a debugger may run the program more than once
  Policy policy;
  uint64_t seed;
  uint64_t hold_timeout;  // after which a hold gives up
  List<Hold, 64> holds;
  List<Demotion, 16> demotions;
  List<StepKey, 16> marks;           // where to take a stack sample
  List<SiteKey, 64> usual_timeouts;  // timed waits that run out in a healthy run
  bool follows_stores;
  SteppingStart stepping_start;
  List<Suppression, kMostSuppressions> suppressions;
};

struct RunProgress {
  std::atomic<uint32_t> pid;
  std::atomic<uint32_t> running;     // the running thread's number, or 0
  std::atomic<uint64_t> heartbeats;  // rises whenever the scheduler is entered
  std::atomic<uint64_t> clock;
  std::atomic<uint64_t> held_time;  // the part of it during which a hold was in force
  std::atomic<uint32_t> threads;
  std::atomic<uint64_t> events;
  uint64_t events_lost;
  uint32_t holds_given_up;
  std::atomic<bool> is_stalled;   // every thread waits for another, without a time limit
  std::atomic<bool> will_return;  // the running thread blocks, but not for another of the program's

  // From the driver, to any parked thread.
  std::atomic<uint64_t> stuck_at;  // `beats` when the running thread was found stuck
  std::atomic<bool> should_retry;  // what the blocked threads wait for may have come unseen

  uint32_t exiting_thread;  // with a status other than 0
  uint32_t failing_thread;  // by a signal
  int32_t signal_code;
  uint64_t fault_address;
};

struct SharedThread {
  std::atomic<uint32_t> futex;  // the parked thread waits on it; both sides notify it
  std::atomic<bool> is_parked;
  std::atomic<uint32_t> tid;
  ThreadKey key;
  uint64_t start_routine;
  uint64_t start_argument;
  uint64_t stack_begin;
  uint64_t stack_end;
  bool has_ended;
  bool has_pending;
  Event pending;
  format::Registers registers;  // where it last parked
};

struct SampleSlot {
  static constexpr size_t kMostWords = 2048;

  StepKey step;
  uint32_t thread;
  format::Registers registers;
  List<uint64_t, kMostWords> stack;
};

// What entry and exit probes log of one call. Then come `variables` words for each of the two.
struct LoggedCall {
  SiteKey function;  // its entry; 0 until the rest is there
  SiteKey caller;
  uint32_t thread;
  uint32_t order;
  uint32_t entered;  // as counts of the trace's events
  uint32_t left;
  uint32_t known_at_entry;
  uint32_t known_at_exit;
  uint32_t variables;
  format::CallEnd end;

  static constexpr size_t kWords = 6;
};
static_assert(sizeof(LoggedCall) == 8 * LoggedCall::kWords);

struct CallLog {
  static constexpr size_t kMostWords = size_t{8} << 20;

  std::atomic<uint64_t> used;  // may pass the end
  std::array<uint64_t, kMostWords> words;
};

struct Arena {
  static constexpr size_t kMostThreads = 16384;
  static constexpr size_t kMostEvents = size_t{8} << 20;

  std::atomic<uint32_t> driver_futex;  // a futex on which the driver waits
  RunConfig config;
  RunProgress progress;
  List<SampleSlot, 24> samples;
  std::array<SharedThread, kMostThreads> threads;  // thread n is at n - 1
  alignas(4096) ProbeMailbox mailbox;
  alignas(4096) std::array<Event, kMostEvents> events;
  CallLog calls;
  SteppingLog stepping;

  // The program can overwrite the count, so it is not trusted.
  std::span<SharedThread> used_threads() {
    return std::span(threads).first(std::min<size_t>(progress.threads, kMostThreads));
  }

  // Forgets what the last run, or the process before an exec, has reported.
  void clear_results() {
    std::memset(static_cast<void*>(threads.data()), 0, used_threads().size_bytes());
    std::memset(static_cast<void*>(&progress), 0, sizeof progress);
    samples.count = 0;
    calls.used = 0;
  }
};

}  // namespace ptmon::lab
