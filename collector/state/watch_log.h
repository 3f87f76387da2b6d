// What the watchpoints and the timer have delivered, and the per-thread kernel rings that it comes
// from. The helper thread fills it; a failing thread finishes the job for its dump. Everything here
// is signal-safe, and needs `watch_lock`.
#pragma once

#include <array>
#include <atomic>
#include <cstdint>
#include <span>

#include "collector/state/latest.h"
#include "collector/state/short_lock.h"
#include "collector/state/thread_table.h"
#include "common/format/dump.h"
#include "common/os/perf_event.h"
#include "recovery/frame_index.h"

namespace ptmon::collector {

struct Breakpoint {
  int descriptor = -1;
  uint64_t id = 0;
  uint32_t hits_left = 0;
};

// The events on one thread. Descriptors belong to the helper's table.
struct Tap {
  ThreadSlot* slot = nullptr;
  uint32_t thread = 0;
  uint32_t tid = 0;
  int timer = -1;  // owns the ring, even while it is disabled
  uint64_t timer_id = 0;
  os::PerfRing ring;
  std::array<Breakpoint, format::kWatchSlots> breakpoints;
};

struct StoredHit {
  format::Hit hit;
  uint32_t stack_size;
  std::array<std::byte, os::kHitStackBytes> stack;
};

// Each debug register has a log of its own, so a hot location cannot push out a quiet one.
struct SlotLog {
  Latest<format::Watch, 64> watches;
  Latest<StoredHit, 512> hits;
  uint64_t unpaid_hits;
  uint32_t unwatched_starts_at_begin;
  uint32_t last_thread;
  uint32_t streak_thread;
  uint32_t streak;     // hits in a row by one thread
  uint32_t handovers;  // how often the current watch passed between the program's threads
  bool armed;
  bool overrun;  // hits went unrecorded, which has ended the current watch

  format::Watch* find(uint32_t id);
};

struct WatchLog {
  static constexpr size_t kMostTaps = 256;

  std::array<Tap, kMostTaps> tap_storage;
  size_t tap_count;
  std::array<SlotLog, format::kWatchSlots> slots;
  Latest<format::Sample, 128> samples;
  uint64_t total_hits;
  uint64_t overwritten_hits;
  uint64_t watches_cut_short;
  // What these access is a lock or the like, which is shared but never the race.
  recovery::CodeRange libc;
  recovery::CodeRange monitor;

  std::span<Tap> taps() { return std::span(tap_storage).first(tap_count); }

  void begin_watch(size_t slot, format::Watch watch, uint32_t unwatched_before);
  void end_watch(size_t slot, uint64_t time, bool cut_short);

  // Moves everything from the kernel's rings into the logs, in order of time.
  void drain();

 private:
  void take_from(Tap& tap);
  void store_hit(size_t slot, uint32_t thread, const os::PerfSample& sample);
  void overrun(size_t slot, uint64_t time);

  std::array<std::byte, os::kHitStackBytes> stack_;
};

inline constinit ShortLock watch_lock;

// Null until something is watched.
inline constinit std::atomic<WatchLog*> watch_log = nullptr;

// Counts threads that began to run without waiting to be armed.
inline constinit std::atomic<uint32_t> unwatched_starts = 0;

}  // namespace ptmon::collector
