#include "decoder/decoder.h"

#include <algorithm>

#include "decoder/events/access_events.h"
#include "decoder/events/call_events.h"
#include "decoder/perf/import.h"
#include "decoder/probe_log/accesses.h"
#include "decoder/probe_log/proof.h"
#include "decoder/pt/dump_trace.h"
#include "decoder/recovery_record.h"
#include "decoder/snapshot/snapshot.h"
#include "decoder/snapshot/symptom.h"

namespace ptmon::decoder {
namespace {

std::vector<SiteId> stack_sites(const Snapshot& snapshot, ThreadId thread) {
  return snapshot.sites_at(snapshot.stack_of(thread));
}

void add_threads(const Snapshot& snapshot, Timeline& timeline) {
  for (const auto& [number, record] : snapshot.dump().threads) {
    timeline.threads.push_back({number, record.head.tid, record.name, record.head.ended_at != 0,
                                snapshot.calls().loss_of(number).calls,
                                stack_sites(snapshot, number)});
  }
}

// The rings of the threads that use a condition are a watch on it.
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

// The program may have called a routine, such as one of a string's, that allocates in its turn.
bool is_allocating(const Snapshot& snapshot, std::span<const x86::Frame> frames) {
  for (const x86::Frame& frame : frames) {
    const auto module = snapshot.module_at(frame.site());
    if (!module || !module->is_runtime) break;
    // strdup also reads its argument.
    const std::string_view routine = snapshot.routine_name_at(frame.site());
    if (x86::effect_of(routine) == x86::CallEffect::kAllocates && !routine.ends_with("dup") &&
        routine != "realloc")
      return true;
  }
  return false;
}

Failure outline_failure(Snapshot& snapshot, ObjectTable& objects, const Symptom& symptom) {
  Failure failure{.symptom = symptom.name,
                  .detail = symptom.detail,
                  .thread = symptom.thread,
                  .site = snapshot.user_site(symptom.frames),
                  .routine = symbols::readable_name(last_import(snapshot, symptom.frames)),
                  .stack = snapshot.sites_at(symptom.frames),
                  .is_inside_free = last_call(snapshot, symptom.frames) == x86::CallEffect::kFrees,
                  .is_inside_allocation = !symptom.is_hang && !symptom.is_exception &&
                                          is_allocating(snapshot, symptom.frames),
                  .is_hang = symptom.is_hang,
                  .cycle = {}};
  // When main has returned there is no place to point at.
  if (failure.routine == "__libc_start_main") {
    failure.site = kNoSite;
    failure.routine = "exit";
  }
  for (const ThreadId member : snapshot.dump().cycle) {
    if (const auto wait = wait_of(snapshot, objects, member)) failure.cycle.push_back(*wait);
  }
  if (failure.cycle.size() != snapshot.dump().cycle.size()) failure.cycle.clear();
  return failure;
}

Failure describe_failure(Snapshot& snapshot, ObjectTable& objects) {
  const Symptom symptom = find_symptom(snapshot);
  Failure failure = outline_failure(snapshot, objects, symptom);
  failure.wait = wait_of(snapshot, objects, symptom.thread);
  failure.recovery = describe_recovery(snapshot, failure);
  if (const auto& records = snapshot.dump().hunt) probe_log::add_proof(snapshot, *records, failure);
  return failure;
}

// What the dump itself lacks, and which of the failing thread's binaries.
void note_limits_of_dump(const Snapshot& snapshot, const Failure& failure) {
  const Dump& dump = snapshot.dump();
  Limits& limits = snapshot.limits();
  for (const format::Limit& limit : dump.limits) {
    const Dump::Module* module = snapshot.record_at(limit.module);
    limits.reach({LimitKind::kCapture, limit.kept, limit.wanted,
                  module != nullptr ? module->path : "", limit.kind});
  }
  const uint64_t whole_since = snapshot.calls().whole_since();
  if (whole_since != 0 && !dump.hunt)
    limits.reach(
        {LimitKind::kRing, dump.process.dumped_at - std::min(dump.process.dumped_at, whole_since)});
  for (const Dump::Module& module : dump.modules) {
    const bool is_involved =
        module.head.role == format::ModuleRole::kExecutable ||
        std::ranges::any_of(failure.stack, [&](SiteId site) {
          return snapshot.catalog().site(site).build_id == module.head.build_id;
        });
    if (!is_involved || module.head.unloaded_at != 0 ||
        module.head.role > format::ModuleRole::kExecutable)
      continue;
    const auto placement = snapshot.module_at(module.head.begin);
    if (!placement) {
      limits.reach({LimitKind::kMissingBinary, 0, 0, module.path});
    } else if (!placement->is_runtime &&
               snapshot.binary_at(module.head.begin)->debug_info() == nullptr) {
      limits.reach({LimitKind::kNoDebugInfo, 0, 0, module.path});
    }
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

Decoder::Decoder(symbols::Places places)
    : Decoder(std::make_shared<BinaryFinder>(std::move(places))) {}

Decoder::Decoder(std::shared_ptr<BinaryFinder> finder)
    : finder_(std::move(finder)), binaries_(std::make_unique<Binaries>(finder_)) {}

Decoder::~Decoder() = default;

std::vector<std::string> Decoder::take_warnings() { return finder_->take_warnings(); }

bool Decoder::lacks_binaries() const { return finder_->lacks_any(); }

void Decoder::close_binaries_but_those_of(const Dump& dump) {
  binaries_->close_all_but_those_of(dump);
}

Timeline Decoder::decode(perf::Recording recording, const pt::Limits& limits) {
  return perf::import_recording(std::move(recording), *binaries_, catalog_, limits);
}

perf::Export Decoder::export_recording(const Dump& dump, const std::string& vdso_path) {
  Snapshot snapshot(dump, *binaries_, catalog_);
  return perf::export_dump(snapshot, vdso_path);
}

Timeline Decoder::outline(const Dump& dump) {
  Snapshot snapshot(dump, *binaries_, catalog_);
  Timeline timeline = heading_of(dump);
  timeline.is_outline = true;
  ObjectTable objects(snapshot, timeline.objects);
  Failure failure = outline_failure(snapshot, objects, find_symptom(snapshot));
  failure.recovery = describe_recovery(snapshot, failure);
  timeline.threads.push_back(
      {.number = failure.thread, .name = "", .stack = stack_sites(snapshot, failure.thread)});
  timeline.failure = std::move(failure);
  return timeline;
}

Timeline Decoder::decode(const Dump& dump, const pt::Limits& limits) {
  Snapshot snapshot = snapshot_of(dump);
  Timeline timeline;
  ObjectTable objects(snapshot, timeline.objects);
  decode_dump(snapshot, objects, timeline, limits);
  return timeline;
}

Snapshot Decoder::snapshot_of(const Dump& dump) {
  return {dump, *binaries_, catalog_, time_limit_};
}

void decode_dump(Snapshot& snapshot, ObjectTable& objects, Timeline& timeline,
                 const pt::Limits& limits) {
  const Dump& dump = snapshot.dump();
  timeline = heading_of(dump);
  timeline.calls_whole_since = snapshot.calls().whole_since();
  if (!dump.damage.empty()) {
    timeline.notes.push_back("Threads, calls and memory may be missing, since the dump is " +
                             dump.damage + ".");
  }
  for (const format::NoteKind kind : {format::NoteKind::kSource, format::NoteKind::kPt,
                                      format::NoteKind::kPmu, format::NoteKind::kPlan}) {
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
  std::stable_sort(timeline.events.begin(), timeline.events.end(),
                   [](const Event& a, const Event& b) { return a.time.end < b.time.end; });
  if (dump.process.verdict == format::Verdict::kFailed) {
    timeline.failure = describe_failure(snapshot, objects);
    note_limits_of_dump(snapshot, *timeline.failure);
    timeline.limits = snapshot.limits().reached();
  }
  add_condition_watches(snapshot.calls(), timeline);
}

}  // namespace ptmon::decoder
