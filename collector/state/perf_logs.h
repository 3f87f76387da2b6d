// What the watchpoints, the timer and the PMU have delivered, and the per-thread kernel rings that
// it comes from. The helper drains the rings, and a failing thread drains the rest for its dump.
// Everything here is signal-safe. The WatchLog needs `watch_lock`, and the SampleLog `sample_lock`.
#pragma once

#include <array>
#include <atomic>
#include <cstddef>
#include <cstdint>

#include "collector/host/short_lock.h"
#include "collector/state/thread_table.h"
#include "common/format/dump.h"
#include "common/os/perf_event.h"
#include "common/os/sample_tap.h"
#include "recovery/bounded.h"
#include "recovery/frame_index.h"

namespace ptmon::collector {

// The latest N of a series, in memory that starts zeroed.
template <typename T, size_t N>
struct Latest {
  std::array<T, N> items;
  uint64_t count;

  [[nodiscard]] uint64_t oldest() const { return count < N ? 0 : count - N; }
  [[nodiscard]] bool full() const { return count >= N; }
  T& operator[](uint64_t sequence) { return items[sequence % N]; }
  T& newest() { return (*this)[count - 1]; }
  T& add() { return (*this)[count++]; }
};

struct Breakpoint {
  int descriptor = -1;
  uint64_t id = 0;
  uint32_t hits_left = 0;
};

// The events on one thread. Descriptors belong to the helper's table.
struct WatchedThread {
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
struct WatchpointLog {
  Latest<format::Watch, 64> watches;
  Latest<StoredHit, 512> hits;
  uint64_t uncharged_hits;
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
  static constexpr size_t kMostThreads = 256;

  recovery::Bounded<WatchedThread, kMostThreads> watched;
  std::array<WatchpointLog, format::kWatchSlots> slots;
  Latest<format::Sample, 128> samples;
  uint64_t total_hits;
  uint64_t overwritten_hits;
  uint64_t watches_cut_short;
  // Code in these modules accesses locks and the like, which are shared but are never the race.
  recovery::CodeRange libc;
  recovery::CodeRange monitor;

  void begin_watch(size_t slot, format::Watch watch, uint32_t unwatched_before);
  void end_watch(size_t slot, uint64_t time, bool cut_short);

  // Moves everything from the kernel's rings into the logs, in order of time.
  void drain();

 private:
  void take_from(WatchedThread& tap);
  void store_hit(size_t slot, uint32_t thread, const os::PerfSample& sample);
  void overrun(size_t slot, uint64_t time);

  std::array<std::byte, os::kHitStackBytes> stack_;
};

extern constinit ShortLock watch_lock;
extern constinit std::atomic<WatchLog*> watch_log;  // null until something is watched

// Counts threads that began to run without waiting to be armed.
inline constinit std::atomic<uint32_t> unwatched_starts = 0;

struct SampledThread {
  const ThreadSlot* slot;
  uint32_t thread;
  os::SampleTap tap;
};

// In memory that starts zeroed.
struct SampleLog {
  static constexpr size_t kMostThreads = 64;

  recovery::Bounded<SampledThread, kMostThreads> sampled;
  Latest<format::PmuSample, 512> samples;
  std::array<uint64_t, os::SampledEvents::kMost> uncharged;  // samples, by event

  // The loop ends, because the kernel stops each event when its allowance of samples is used up.
  void drain() {
    for (SampledThread& each : sampled) {
      format::PmuSample sample;
      while (const auto event = each.tap.take(sample)) {
        ++uncharged[*event];
        sample.thread = each.thread;
        // IBS may be unable to leave the kernel out, whose addresses do not belong in a dump.
        if ((sample.instruction | sample.address) >> 63 == 0) samples.add() = sample;
      }
    }
  }
};

extern constinit ShortLock sample_lock;
extern constinit std::atomic<SampleLog*> sample_log;  // null until something is sampled

}  // namespace ptmon::collector
