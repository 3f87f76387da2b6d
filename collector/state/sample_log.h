// What the PMU has delivered, and the kernel rings that it comes from. The helper thread fills it;
// a failing thread finishes the job for its dump. Signal-safe, and needs `sample_lock`.
#pragma once

#include <atomic>

#include "collector/state/latest.h"
#include "collector/state/short_lock.h"
#include "collector/state/thread_table.h"
#include "common/os/sample_tap.h"

namespace ptmon::collector {

struct SampledThread {
  const ThreadSlot* slot;
  uint32_t thread;
  os::SampleTap tap;
};

// In memory that starts zeroed.
struct SampleLog {
  static constexpr size_t kMostThreads = 64;

  std::array<SampledThread, kMostThreads> thread_storage;
  size_t thread_count;
  Latest<format::PmuSample, 512> samples;
  std::array<uint64_t, os::SampledEvents::kMost> unpaid;  // samples, by event

  std::span<SampledThread> sampled() { return std::span(thread_storage).first(thread_count); }

  // This ends: the kernel stops each event when its allowance is used up.
  void drain() {
    for (SampledThread& each : sampled()) {
      format::PmuSample sample;
      while (const auto event = each.tap.take(sample)) {
        ++unpaid[*event];
        sample.thread = each.thread;
        // IBS may be unable to leave the kernel out, whose addresses do not belong in a dump.
        if ((sample.instruction | sample.address) >> 63 == 0) samples.add() = sample;
      }
    }
  }
};

inline constinit ShortLock sample_lock;

// Null until something is sampled.
inline constinit std::atomic<SampleLog*> sample_log = nullptr;

}  // namespace ptmon::collector
