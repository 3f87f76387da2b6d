#include "decoder/addresses/recover_addresses.h"

#include "decoder/addresses/memory_flow.h"
#include "decoder/addresses/thread_walk.h"

namespace ptmon::decoder::addresses {
namespace {

constexpr int kMostPasses = 3;

uint64_t count_instructions(const ThreadPaths& thread) {
  uint64_t count = 0;
  for (const Path* path : thread.paths) count += path->instructions;
  return count;
}

// Drops all but the thread's latest instructions, and returns how many it has kept.
uint64_t keep_latest(ThreadPaths& thread, uint64_t most, std::vector<Interval>& untraced) {
  uint64_t kept = 0;
  for (size_t index = thread.paths.size(); index-- > 0;) {
    const Path& path = *thread.paths[index];
    for (size_t block = path.blocks.size(); block-- > 0;
         kept += path.blocks[block].instructions()) {
      if (kept + path.blocks[block].instructions() <= most) continue;
      untraced.push_back({thread.paths[0]->time.begin, path.time_of(block).end});
      thread.paths.erase(thread.paths.begin(),
                         thread.paths.begin() + static_cast<ptrdiff_t>(index));
      thread.first_block = block + 1;
      thread.is_from_start = false;
      return kept;
    }
  }
  return kept;
}

std::vector<ThreadPaths> paths_by_thread(const Dump& dump, const BranchTrace& trace) {
  std::vector<ThreadPaths> all;
  for (const auto& [number, record] : dump.threads) {
    ThreadPaths thread{.thread = number, .paths = {}, .samples = {}};
    for (const Path& path : trace.paths) {
      if (path.tid == record.head.tid) thread.paths.push_back(&path);
    }
    if (thread.paths.empty() || !dump.traces.contains(number)) continue;
    thread.is_from_start = std::ranges::none_of(trace.gaps, [&](const Gap& gap) {
      return gap.tid == thread.paths[0]->tid && gap.time.begin <= thread.paths[0]->time.begin;
    });
    all.push_back(std::move(thread));
  }
  std::ranges::stable_sort(all, {}, count_instructions);
  return all;
}

std::vector<Interval> times_without_trace(const Snapshot& snapshot, const BranchTrace& trace) {
  std::vector<Interval> times{{0, snapshot.calls().all_threads_known_since()}};
  if (times[0].end == 0) times.clear();
  for (const Gap& gap : trace.gaps) times.push_back(gap.time);
  return times;
}

}  // namespace

Emulation emulate(Snapshot& snapshot, const BranchTrace& trace, uint64_t most_instructions) {
  Emulation result{CodeCache(snapshot), {}, {}};
  std::vector<Interval> untraced = times_without_trace(snapshot, trace);
  std::vector<ThreadPaths> threads = paths_by_thread(snapshot.dump(), trace);
  for (size_t i = 0; i < threads.size(); ++i) {
    ThreadPaths& thread = threads[i];
    result.instructions += keep_latest(
        thread, (most_instructions - result.instructions) / (threads.size() - i), untraced);
    thread.samples = place_register_samples(snapshot, thread.thread, thread.paths, result.code);
  }
  result.untraced = UntracedTimes(std::move(untraced));

  Conflicts conflicts;
  for (int pass = 0; pass < kMostPasses; ++pass) {
    result.log = {};
    result.log.accesses.reserve(result.instructions / 2);
    for (const ThreadPaths& thread : threads)
      walk_thread(snapshot, thread, conflicts, result.code, result.log);
    if (follow_values_through_memory(snapshot, result.untraced, result.log, conflicts)) break;
  }
  return result;
}

}  // namespace ptmon::decoder::addresses
