// What the probes record. The host's threads write it without locks (probes/recorder.cc), and dumps
// read it. Nothing in it is ever unmapped, since a thread may be stopped inside a probe for any
// length of time. Only pages that are used take memory.
#pragma once

#include <array>
#include <atomic>

#include "collector/host/per_run.h"
#include "collector/state/held_locks.h"
#include "common/format/probes.h"
#include "common/os/text.h"

namespace ptmon::collector {

inline uint64_t read_ticks() { return __builtin_ia32_rdtsc(); }

struct ProbedSite {
  format::ProbeSite head;
  int32_t displacement = 0;
  uint32_t object_offset = 0;
  int32_t frame_offset = 0;  // of the canonical frame address; 0 if it is not known
  uint8_t flags = 0;         // those of format::Accessor that every access here has
  bool is_frame_in_rbp = false;
  bool is_global = false;    // so there are no objects to choose from
  bool has_next = false;     // the instruction accesses the next site's variable too
  uintptr_t stub_begin = 0;  // the instructions that its stub runs in place of the program's
  uintptr_t stub_end = 0;
};

// Stubs refer to these by number, so they last as long as the stubs, also in the child of a fork.
// Only the helper changes them.
struct ProbedSites {
  std::atomic<size_t> count = 0;
  std::array<ProbedSite, format::ProbeContext::kFirstContext> sites{};
  std::atomic<size_t> name_count = 0;
  std::array<os::Text<120>, 256> names{};  // of the variables

  // Whether threads now run a copy of this instruction, and so would miss a breakpoint on it.
  [[nodiscard]] bool cover(uintptr_t address) const {
    return std::any_of(sites.begin(), sites.begin() + count, [&](const ProbedSite& site) {
      return site.head.is_armed() && address >= site.stub_begin && address < site.stub_end;
    });
  }
};
inline constinit ProbedSites probed_sites;

// A thread's latest accesses to one variable, so that a hot variable cannot flush a cold one.
struct Trail {
  static constexpr uint64_t kCapacity = 128;

  alignas(64) std::atomic<uint64_t> count;
  uint64_t timestamps;
  uint64_t since_timestamp;  // accesses
  uint64_t last_ticks;
  uint64_t stride;  // from one timestamp to the next
  uintptr_t last_site;
  uintptr_t last_stack_pointer;
  bool is_repeating;  // the latest record is a read just like the one before it
  alignas(64) std::array<format::ProbeRecord, kCapacity> records;
};

struct ProbeLog;

struct alignas(64) ProbedThread {
  const ProbeLog* log;
  uint32_t number;
  uint32_t sequence;
  std::atomic<uint64_t> calls;       // of the probes, covered or not
  std::atomic<uint64_t> accesses;    // that were covered
  std::atomic<uint64_t> busy_ticks;  // an estimate of the time that those took
  HeldLocks held;
  std::array<Trail*, format::kMostProbedVariables> trails;
};

// Its pages start as zeros, and no constructor runs.
struct ProbeLog {
  static constexpr unsigned kTableBits = 15;
  static constexpr unsigned kContextBits = 11;
  static constexpr unsigned kPairBits = 12;

  struct Context {
    std::atomic<uint32_t> stack_size;  // written last
    format::ProbeContext head;
    std::array<uint64_t, 256> stack;
  };
  struct alignas(64) Pair {
    std::atomic<uint32_t> key;
    format::ProbePair head;
  };

  // The helper writes these, and every probe reads them.
  std::atomic<uint32_t> coverage;    // see format::kFullCoverage
  std::atomic<uint64_t> generation;  // for a tag. It changes if accesses may have gone unseen

  alignas(64) std::atomic<uint32_t> epoch;
  alignas(64) std::atomic<size_t> pool_used;
  std::atomic<size_t> thread_count;
  std::atomic<bool> is_short_of_room;

  // For dumps. The helper writes them.
  format::ProbeStatus status;
  std::atomic<size_t> refused_count;
  std::array<format::ProbeSite, format::kMostProbedSites> refused;

  alignas(64) std::array<std::array<uint64_t, 8>, size_t{1} << kTableBits> writers;  // WriterEntry
  std::array<std::atomic<uint64_t>, size_t{1} << kContextBits> context_keys;
  std::array<std::atomic<uint8_t>, format::ProbeContext::kFirstContext> contexts_of_site;
  std::array<Context, size_t{1} << kContextBits> contexts;
  std::array<Pair, size_t{1} << kPairBits> pairs;
  std::array<ProbedThread, 4096> threads;  // each serves one ThreadSlot for good
  std::array<Trail, 1024> pool;

  static size_t entry_for(uintptr_t address) {
    return address * 0x9e3779b97f4a7c15 >> (64 - kTableBits);
  }

  [[nodiscard]] std::span<const ProbedThread> used_threads() const {
    return std::span(threads).first(std::min<size_t>(thread_count, threads.size()));
  }
};

// Set before the host installs a filter, after which a probe makes no system call.
inline constinit std::atomic<bool> has_seccomp_filter = false;

// Null until a plan has sites, and again in the child of a fork.
[[gnu::visibility("hidden")]] extern constinit std::atomic<ProbeLog*> probe_log;

// The stubs stay, but record nothing more. Signal-safe.
inline void stop_recording_probes() {
  if (ProbeLog* log = probe_log)
    log->status.least_coverage = log->status.coverage = log->coverage = 0;
}

}  // namespace ptmon::collector
