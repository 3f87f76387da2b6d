#include "report/timeline_view.h"

#include <fmt/core.h>

#include <map>

#include "localizer/evidence/pairs.h"
#include "report/words.h"

namespace ptmon::report {

std::vector<CountedPair> count_watched_pairs(const AnalyzedRun& run) {
  std::vector<localizer::AccessPair> pairs;
  localizer::extract_pairs(run, localizer::Coverage(run), pairs);
  std::vector<CountedPair> counted;
  std::map<std::tuple<LocationId, localizer::AccessKey, localizer::AccessKey>, size_t> positions;
  for (const localizer::AccessPair& pair : pairs) {
    if (pair.head == localizer::AccessPair::kInitialValue) continue;
    const Event& head = run.events[pair.head];
    const Event& tail = run.events[pair.tail];
    const auto is_caught = [&](const Event& event) {
      return event.provenance <= Provenance::kProbe ||
             (event.provenance == Provenance::kTrace && pair.exact);
    };
    if (!is_caught(head) || !is_caught(tail)) continue;
    const auto [entry, fresh] = positions.try_emplace(
        {run.objects[tail.object].location, localizer::key_of(head), localizer::key_of(tail)},
        counted.size());
    if (fresh) counted.push_back({&head, &tail, 0});
    ++counted[entry->second].count;
  }
  return counted;
}

ThreadTrace trace_of(const AnalyzedRun& run, const Thread& thread) {
  ThreadTrace trace;
  if (!run.trace) return trace;
  for (const Path& path : run.trace->paths) {
    if (path.tid != thread.tid) continue;
    trace.paths.push_back(&path);
    trace.instructions += path.instructions;
    trace.blocks += path.blocks.size();
  }
  for (const Gap& gap : run.trace->gaps) {
    if (gap.tid == thread.tid) trace.gaps.push_back(&gap);
  }
  return trace;
}

std::string milliseconds(const AnalyzedRun& run, uint64_t time) {
  if (time == format::kForever) return "the dump";
  return fmt::format("{:.3f}", static_cast<double>(since_start(run, time)) / 1e6);
}

std::string_view verdict_of(const AnalyzedRun& run) {
  if (run.is_recording) return "recording";
  if (run.process.verdict == format::Verdict::kFailed) return "failed";
  return run.process.verdict == format::Verdict::kPassed ? "passed" : "live";
}

uint64_t since_start(const AnalyzedRun& run, uint64_t time) {
  return time > run.process.started_at ? time - run.process.started_at : 0;
}

std::string name_of(const Catalog& catalog, const Object& object) {
  if (object.kind == ObjectKind::kThread) return fmt::format("T{}", object.address);
  const std::string& name = catalog.location_name(object.location);
  if (!name.empty()) return name;
  return object.size != 0 ? fmt::format("{:#x}, {}", object.address, counted(object.size, "byte"))
                          : fmt::format("{:#x}", object.address);
}

bool is_hardware_watch(const AnalyzedRun& run, const Watch& watch) {
  return !watch.is_traced &&
         (watch.object == kNoObject || run.objects[watch.object].kind == ObjectKind::kMemory);
}

std::string subject_of(const Catalog& catalog, const AnalyzedRun& run, const Watch& watch) {
  if (watch.object != kNoObject) return name_of(catalog, run.objects[watch.object]);
  return "the instruction at " + catalog.position(watch.instruction);
}

}  // namespace ptmon::report
