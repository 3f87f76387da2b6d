// The memory that the driver shares with the lab's library. Whatever the library has put here
// survives the process, however that ends. Both sides are of one build, so it is no stored format.
#pragma once

#include <array>
#include <atomic>
#include <cstddef>
#include <span>

#include "common/format/registers.h"
#include "lab/protocol/call_log.h"
#include "lab/protocol/probe_desk.h"
#include "lab/protocol/rules.h"
#include "lab/protocol/stepping.h"

namespace ptmon::lab {

// Holds the path that opens the arena.
inline constexpr const char* kArenaVariable = "PTMON_LAB_ARENA";

template <typename Item, size_t kCapacity>
struct List {
  static constexpr size_t kMost = kCapacity;  // NOLINT(bugprone-dynamic-static-initializers)

  uint32_t count;
  std::array<Item, kCapacity> storage;

  [[nodiscard]] std::span<const Item> items() const {
    return {storage.data(), count < kCapacity ? count : kCapacity};
  }
  // Null when it is full.
  Item* add() { return count < kCapacity ? &storage[count++] : nullptr; }
};

// What the driver asks of one run. Times are on the scheduler's clock.
struct Orders {
  bool is_scheduled;  // or else threads run freely, and nothing is logged
  // Time that every thread would sleep through is skipped, and added to the program's clocks.
  bool is_hasty;
  bool can_restart;  // a debugger may run the program more than once
  Policy policy;
  uint64_t seed;
  uint64_t patience;  // of a hold
  List<Hold, 64> holds;
  List<Demotion, 16> demotions;
  List<Step, 16> marks;              // where to take a stack sample
  List<SiteKey, 64> usual_timeouts;  // timed waits that run out in a healthy run
  bool follows_stores;
  SteppingStart stepping_start;
  List<Suppression, kMostSuppressions> suppressions;
};

struct Progress {
  std::atomic<uint32_t> pid;
  std::atomic<uint32_t> running;  // the thread whose turn it is, or 0
  std::atomic<uint64_t> beats;    // rises whenever the scheduler is entered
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

struct ThreadSlot {
  std::atomic<uint32_t> gate;  // a futex that both sides ring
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

  Step step;
  uint32_t thread;
  format::Registers registers;
  List<uint64_t, kMostWords> stack;
};

struct Arena {
  static constexpr size_t kMostThreads = 16384;
  static constexpr size_t kMostEvents = size_t{8} << 20;

  std::atomic<uint32_t> doorbell;  // a futex on which the driver waits
  Orders orders;
  Progress progress;
  List<SampleSlot, 24> samples;
  std::array<ThreadSlot, kMostThreads> threads;  // thread n is at n - 1
  alignas(4096) ProbeDesk desk;
  alignas(4096) std::array<Event, kMostEvents> events;
  CallLog calls;
  SteppingLog stepping;
};

}  // namespace ptmon::lab
