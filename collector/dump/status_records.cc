#include "collector/dump/status_records.h"

#include "collector/host/announce.h"
#include "collector/host/process.h"
#include "collector/state/perf_logs.h"
#include "collector/state/stub_map.h"
#include "collector/state/thread_table.h"
#include "collector/state/trace_log.h"

namespace ptmon::collector {
namespace {

constexpr uint64_t kHelperWaitLimit = 300 * os::kMillisecond;

format::Cost current_cost() {
  format::Cost cost{
      .host_cpu = os::read_clock(CLOCK_PROCESS_CPUTIME_ID),
      .monitor_cpu = run_counters.monitor_cpu,
      .sync_events = threads.sync_events(),
      .budget_ppm = process.options.budget_ppm,
      .sources = this_run.active_sources,
      .hit_cost = status_notes.hit_cost,
      .threads = threads.live(),
      .untracked_threads = threads.untracked(),
      .dumps = run_counters.dumps,
      .recovered = run_counters.recovered,
      .recovering = run_counters.recovering,
      .unrecovered = run_counters.unrecovered,
      .recovery_limit_ms = process.options.recovers() ? process.options.recover_ms : 0,
      .trace_bytes = trace_log.locked_bytes,
      .traced_threads = trace_log.running_threads,
      .planned_locations = status_notes.planned_locations};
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

PTMON_PER_RUN RunCounters run_counters;

void note_problem(format::Source source, std::string_view state, const os::SourceCheck& check) {
  const bool is_named = process.options.names(source);
  os::Message& note = source == format::kPt ? status_notes.pt : status_notes.pmu;
  if (!is_named && check.error == os::SourceCheck::kAbsent) return;
  const bool is_first = note.empty();
  note.clear() << (source == format::kPt ? "pt " : "pmu ") << state << ": "
               << os::describe_failure(check)
               << ". Run `ptmon doctor` there to see how to change that.";
  if (!is_named || !is_first) return;
  os::Message line;
  announce((line << "ptmon: " << note.view() << "\n").view());
}

void write_note(format::RecordWriter& writer, format::NoteKind kind, std::string_view text) {
  if (!text.empty()) writer.write(format::Note{kind}, format::bytes_of(text));
}

void write_process_records(format::RecordWriter& writer, format::Process ending) {
  ending.run_id = this_run.id;
  ending.pid = this_run.pid;
  ending.started_at = this_run.started_at;
  ending.dumped_at = os::now();
  ending.wall_clock = os::read_clock(CLOCK_REALTIME);
  writer.write(ending, format::bytes_of(process.executable.view()));
  writer.write(current_cost());
  // The helper may be changing a note, so each is copied first.
  const auto write = [&](format::NoteKind kind, const os::Message& note) {
    write_note(writer, kind, os::Message(note).view());
  };
  write(format::NoteKind::kSource, status_notes.source);
  write(format::NoteKind::kPlan, status_notes.plan);
  write(format::NoteKind::kPt, status_notes.pt);
  write(format::NoteKind::kPmu, status_notes.pmu);
  write(format::NoteKind::kProbes, status_notes.probes);
  write(format::NoteKind::kRecoverySetting, status_notes.recovery);
}

void write_watch_records(format::RecordWriter& writer, bool with_hits) {
  WatchLog* log = watch_log;
  if (log == nullptr) return;
  const ShortLock::Guard guard(watch_lock, kHelperWaitLimit);
  if (!guard) return writer.write(format::Limit{.kind = format::LimitKind::kWatchLog});
  log->drain();
  for (WatchpointLog& slot : log->slots) {
    for (uint64_t i = slot.watches.oldest(); i < slot.watches.count; ++i) {
      writer.write(slot.watches[i]);
    }
    for (uint64_t i = slot.hits.oldest(); with_hits && i < slot.hits.count; ++i) {
      const StoredHit& stored = slot.hits[i];
      if (slot.find(stored.hit.watch) == nullptr) continue;
      // A stub's own read of an operand is none of the program's.
      const StubMap::Row* in_stub = stub_map.find(stored.hit.registers.pc());
      if (in_stub != nullptr && in_stub->depth != 0) continue;
      format::Hit hit = stored.hit;
      hit.registers = stub_map.translated(hit.registers);
      writer.write(hit, std::span(stored.stack).first(stored.stack_size));
    }
  }
  for (uint64_t i = log->samples.oldest(); with_hits && i < log->samples.count; ++i) {
    if (stub_map.find(log->samples[i].registers.pc()) == nullptr) writer.write(log->samples[i]);
  }
}

void write_trace_records(format::RecordWriter& writer) {
  if (trace_log.locked_bytes == 0) return;
  if (!stub_map.is_empty()) {
    return write_note(writer, format::NoteKind::kPt,
                      "pt is missing from this dump: a trace cannot be followed through probes.");
  }
  const ShortLock::Guard guard(trace_log.lock, kHelperWaitLimit);
  if (!guard || !trace_log.is_stopped()) {
    return write_note(writer, format::NoteKind::kPt,
                      "pt is missing from this dump: the helper thread did not stop it in time.");
  }
  writer.write(trace_log.setup(), std::as_bytes(trace_log.clock()));
  for (const format::TracePause& pause : trace_log.pauses()) writer.write(pause);
  if (const ShortLock::Guard creators(trace_log.creators_lock, kHelperWaitLimit); creators) {
    for (const StoredCreator& creator : trace_log.creators())
      writer.write(creator.head, std::span(creator.stack).first(creator.stack_size));
  }
  for (const TracedThread& traced : trace_log.traced()) {
    const auto [older, newer] = traced.ring.contents();
    const format::Trace head{traced.began_at, traced.thread, static_cast<uint8_t>(!older.empty())};
    if (!older.empty()) writer.write(head, older);
    writer.write(head, newer);
  }
}

void write_pmu_records(format::RecordWriter& writer) {
  SampleLog* log = sample_log;
  if (log == nullptr) return;
  const ShortLock::Guard guard(sample_lock, kHelperWaitLimit);
  if (!guard) return;
  log->drain();
  for (uint64_t i = log->samples.oldest(); i < log->samples.count; ++i)
    writer.write(log->samples[i]);
}

}  // namespace ptmon::collector
