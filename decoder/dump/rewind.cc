#include "decoder/dump/dump.h"

#include <algorithm>

namespace ptmon::decoder {
namespace {

// An event without a timestamp is kept only if a later timestamp shows that it came before `time`.
void cut_at_time(Dump::Thread& thread, uint64_t time) {
  for (Dump::EventRun& run : thread.runs) {
    const auto last = std::find_if(run.events.rbegin(), run.events.rend(), [&](const auto& event) {
      return event.time != 0 && event.time <= time;
    });
    run.events.erase(last.base(), run.events.end());
  }
}

void cut_at_count(Dump::Thread& thread, uint64_t count) {
  for (Dump::EventRun& run : thread.runs) {
    run.events.resize(std::min(run.events.size(), count - std::min(count, run.first_sequence)));
  }
}

// The failing thread's last accesses before its failure need have no timestamp, but no call lies
// between them and the failure.
void cut_trails(Dump& dump, uint64_t time) {
  dump.probes.last_writers.clear();
  for (PlanProbes::Trail& trail : dump.probes.trails) {
    const bool has_failed = trail.head.thread == dump.process.failing_thread;
    const auto calls = static_cast<uint32_t>(dump.recovery->events_at_failure);
    size_t kept = 0;
    for (size_t i = 0; i < trail.records.size(); ++i) {
      const format::ProbeRecord& record = trail.records[i];
      if ((record.ticks != 0 && dump.probes.time_of(record.ticks) > time) ||
          (has_failed && static_cast<int32_t>(record.calls - calls) > 0))
        break;
      if (record.ticks != 0 || has_failed) kept = i + 1;
    }
    trail.records.resize(kept);
  }
}

}  // namespace

void rewind_to_failure(Dump& dump) {
  if (!dump.recovery || dump.recovery->is_dumped_later == 0) return;
  const uint64_t time = dump.process.signalled_at;
  dump.process.wall_clock -= dump.process.dumped_at - time;
  dump.process.dumped_at = time;

  for (auto& [number, thread] : dump.threads) {
    if (number == dump.process.failing_thread) {
      cut_at_count(thread, dump.recovery->events_at_failure);
    } else {
      cut_at_time(thread, time);
    }
    std::erase_if(thread.runs, [](const Dump::EventRun& run) { return run.events.empty(); });
    std::erase_if(thread.blocking_calls, [&](const auto& call) { return call.entered > time; });
    for (format::BlockingCall& call : thread.blocking_calls) {
      if (call.left > time) call.left = 0;
    }
    if (thread.head.ended_at > time) thread.head.ended_at = 0;
    thread.head.waiting_in = format::SyncOp::kNone;
  }
  cut_trails(dump, time);
  std::erase_if(dump.past_frees, [&](const auto& free) { return free.not_before > time; });
  std::erase_if(dump.samples, [&](const format::Sample& sample) { return sample.time > time; });
  std::erase_if(dump.pmu_samples, [&](const auto& sample) { return sample.time > time; });

  const auto late =
      std::stable_partition(dump.hits.begin(), dump.hits.end(),
                            [&](const Dump::Hit& hit) { return hit.head.first_time <= time; });
  for (auto hit = late; hit != dump.hits.end(); ++hit) {
    const auto watch = std::ranges::find(dump.watches, hit->head.watch, &format::Watch::id);
    if (watch == dump.watches.end()) continue;
    dump.late_hits.push_back({std::move(*hit), *watch});
    watch->hits -= std::min<uint64_t>(watch->hits, dump.late_hits.back().hit.head.count);
  }
  dump.hits.erase(late, dump.hits.end());
  for (Dump::Hit& hit : dump.hits) {
    if (hit.head.last_time > time) hit.head.last_time = hit.head.first_time;
  }
  std::erase_if(dump.watches, [&](const format::Watch& watch) { return watch.begin > time; });
  for (format::Watch& watch : dump.watches) {
    if (watch.end > time) watch.end = format::kForever;
  }
}

}  // namespace ptmon::decoder
