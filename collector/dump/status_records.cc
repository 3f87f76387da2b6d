#include "collector/dump/status_records.h"

#include "collector/state/process.h"
#include "collector/state/sample_log.h"
#include "collector/state/thread_table.h"
#include "collector/state/trace_log.h"
#include "collector/state/watch_log.h"

namespace ptmon::collector {
namespace {

constexpr uint64_t kHelperWaitLimit = 300 * os::kMillisecond;

format::Cost current_cost() {
  format::Cost cost{
      .host_cpu = os::read_clock(CLOCK_PROCESS_CPUTIME_ID),
      .monitor_cpu = process.monitor_cpu,
      .sync_events = threads.sync_events(),
      .budget_ppm = process.options.budget_ppm,
      .sources = process.active_sources,
      .hit_cost = process.hit_cost,
      .threads = threads.live(),
      .untracked_threads = threads.untracked(),
      .dumps = process.dumps,
      .recovered = process.recovered,
      .recovering = process.recovering,
      .unrecovered = process.unrecovered,
      .recovery_limit_ms = process.options.recovers() ? process.options.recover_ms : 0,
      .trace_bytes = trace_log.locked_bytes,
      .traced_threads = trace_log.running_threads,
      .planned_locations = process.planned_locations};
  if (const SampleLog* log = sample_log) cost.pmu_samples = log->samples.count;
  threads.for_each(
      [&](const ThreadSlot& thread) { cost.sync_events_overwritten += thread.ring.overwritten(); });
  if (const WatchLog* log = watch_log) {
    cost.hits = log->total_hits;
    cost.hits_overwritten = log->overwritten_hits;
    cost.samples = log->samples.count;
    cost.watches_cut_short = log->watches_cut_short;
  }
  return cost;
}

}  // namespace

void write_note(format::RecordWriter& writer, format::NoteKind kind, std::string_view text) {
  if (!text.empty()) writer.write(format::Note{kind}, format::bytes_of(text));
}

void write_process_records(format::RecordWriter& writer, format::Process ending) {
  ending.run_id = process.run_id;
  ending.pid = process.pid;
  ending.started_at = process.started_at;
  ending.dumped_at = os::now();
  ending.wall_clock = os::read_clock(CLOCK_REALTIME);
  writer.write(ending, format::bytes_of(process.executable.view()));
  writer.write(current_cost());
  // Copies, since the helper may be writing these.
  os::Message note = process.source_note;
  write_note(writer, format::NoteKind::kSource, note.view());
  note = process.plan_note;
  write_note(writer, format::NoteKind::kPlan, note.view());
  note = process.pt_note;
  write_note(writer, format::NoteKind::kPt, note.view());
  note = process.pmu_note;
  write_note(writer, format::NoteKind::kPmu, note.view());
  note = process.recovery_note;
  write_note(writer, format::NoteKind::kRecoverySetting, note.view());
}

void write_watch_records(format::RecordWriter& writer, bool with_hits) {
  WatchLog* log = watch_log;
  if (log == nullptr) return;
  const ShortLock::Guard guard(watch_lock, kHelperWaitLimit);
  if (!guard) return writer.write(format::Limit{.kind = format::LimitKind::kWatchLog});
  log->drain();
  for (SlotLog& slot : log->slots) {
    for (uint64_t i = slot.watches.oldest(); i < slot.watches.count; ++i) {
      writer.write(slot.watches[i]);
    }
    for (uint64_t i = slot.hits.oldest(); with_hits && i < slot.hits.count; ++i) {
      const StoredHit& stored = slot.hits[i];
      if (slot.find(stored.hit.watch) == nullptr) continue;
      writer.write(stored.hit, std::span(stored.stack).first(stored.stack_size));
    }
  }
  for (uint64_t i = log->samples.oldest(); with_hits && i < log->samples.count; ++i) {
    writer.write(log->samples[i]);
  }
}

}  // namespace ptmon::collector
