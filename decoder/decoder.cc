#include "decoder/decoder.h"

#include <algorithm>

#include "decoder/events/access_events.h"
#include "decoder/events/call_events.h"
#include "decoder/failure.h"
#include "decoder/perf/import.h"
#include "decoder/probe_log/probe_log.h"
#include "decoder/pt/dump_trace.h"

namespace ptmon::decoder {
namespace {

void add_threads(const Snapshot& snapshot, Timeline& timeline) {
  for (const auto& [number, record] : snapshot.dump().threads) {
    timeline.threads.push_back({number, record.head.tid, record.name, record.head.ended_at != 0,
                                snapshot.calls().loss_of(number).calls,
                                snapshot.sites_at(snapshot.stack_of(number))});
  }
}

// Every wait and signal is in a ring. So a condition counts as watched from the time since which
// the rings of all its users are whole.
void add_condition_watches(const CallLog& calls, Timeline& timeline) {
  std::map<ObjectId, uint64_t> whole_since;
  for (const Event& event : timeline.events) {
    if (timeline.objects[event.object].kind != ObjectKind::kCondition) continue;
    whole_since[event.object] =
        std::max(whole_since[event.object], calls.loss_of(event.thread).until);
  }
  for (const auto& [id, since] : whole_since) {
    timeline.watches.push_back(
        {.object = id, .time = {since, format::kForever}, .from_start = since == 0});
  }
}

Timeline heading_of(const Dump& dump) {
  Timeline timeline;
  timeline.dump = dump.path;
  timeline.program = dump.program;
  if (dump.arguments_left_out == 0) timeline.arguments = dump.arguments;
  timeline.build_id = dump.executable_id();
  timeline.process = dump.process;
  timeline.cost = dump.cost;
  timeline.is_hunted = dump.hunt.has_value();
  timeline.companion_of = dump.hunt ? dump.hunt->companion_of : 0;
  return timeline;
}

}  // namespace

Timeline Decoder::decode(perf::Recording recording, const pt::Limits& limits) {
  Timeline timeline = perf::import_recording(std::move(recording), binaries_, catalog_, limits);
  timeline.check_invariants();
  return timeline;
}

perf::Export Decoder::export_recording(const Dump& dump, const std::string& vdso_path) {
  Snapshot snapshot(dump, binaries_, catalog_);
  return perf::export_dump(snapshot, vdso_path);
}

Timeline Decoder::outline(const Dump& dump) {
  Snapshot snapshot(dump, binaries_, catalog_);
  Timeline timeline = heading_of(dump);
  timeline.is_outline = true;
  ObjectTable objects(snapshot, timeline.objects);
  const ThreadId thread = timeline.failure.emplace(outline_failure(snapshot, objects)).thread;
  timeline.threads.push_back(
      {.number = thread, .name = "", .stack = snapshot.sites_at(snapshot.stack_of(thread))});
  timeline.check_invariants();
  return timeline;
}

Timeline Decoder::decode(const Dump& dump, const pt::Limits& limits) {
  Snapshot snapshot = snapshot_of(dump);
  Timeline timeline;
  ObjectTable objects(snapshot, timeline.objects);
  decode_dump(snapshot, objects, timeline, limits);
  return timeline;
}

Snapshot Decoder::snapshot_of(const Dump& dump) { return {dump, binaries_, catalog_, time_limit_}; }

void decode_dump(Snapshot& snapshot, ObjectTable& objects, Timeline& timeline,
                 const pt::Limits& limits) {
  const Dump& dump = snapshot.dump();
  timeline = heading_of(dump);
  timeline.calls_whole_since = snapshot.calls().whole_since();
  if (!dump.damage.empty()) {
    timeline.notes.push_back("Threads, calls and memory may be missing, since the dump is " +
                             dump.damage + ".");
  }
  for (const format::NoteKind kind :
       {format::NoteKind::kSource, format::NoteKind::kPt, format::NoteKind::kPmu,
        format::NoteKind::kPlan, format::NoteKind::kProbes}) {
    if (std::string note = dump.note(kind); !note.empty())
      timeline.notes.push_back(std::move(note));
  }

  add_threads(snapshot, timeline);
  if (dump.trace_setup) timeline.trace = DumpTrace(snapshot).decode(limits);
  if (!dump.hunt) add_access_events(snapshot, objects, timeline, limits);
  add_call_events(snapshot, objects, timeline);
  if (dump.hunt) {
    probe_log::add_accesses(snapshot, *dump.hunt, timeline);
    timeline.calls = dump.hunt->calls;
    for (ProbedFunction& function : timeline.calls.functions)
      function.site = snapshot.site_at(function.entry);
  }
  std::ranges::stable_sort(timeline.events, {}, [](const Event& event) { return event.time.end; });
  if (dump.process.verdict == format::Verdict::kFailed) {
    timeline.failure = describe_failure(snapshot, objects);
    timeline.limits = snapshot.limits().reached();
  }
  add_condition_watches(snapshot.calls(), timeline);
  timeline.check_invariants();
}

}  // namespace ptmon::decoder
