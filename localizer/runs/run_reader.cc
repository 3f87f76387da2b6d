#include "localizer/runs/run_reader.h"

#include "common/error.h"
#include "localizer/inference/infer.h"

namespace ptmon::localizer {

AnalyzedRun RunReader::read(const decoder::Dump& dump, const decoder::pt::Limits& limits) {
  if (!summaries_) summaries_ = std::make_shared<locksets::SummariesByBuild>();
  decoder::Snapshot snapshot = snapshot_of(dump);
  AnalyzedRun run;
  decoder::ObjectTable objects(snapshot, run.objects);
  try {
    decode_dump(snapshot, objects, run, limits);
    run.inference = inference::infer(snapshot, objects, *summaries_, run);
  } catch (const InternalError& error) {
    throw InternalError(dump.path + ": " + error.what());
  }
  if (run.failure) run.limits = snapshot.limits().reached();
  return run;
}

void RunReader::forget_builds_but_those_of(const decoder::Dump& dump) {
  close_binaries_but_those_of(dump);
  if (!summaries_) return;
  std::erase_if(*summaries_, [&](const auto& entry) {
    return std::ranges::none_of(dump.modules, [&](const decoder::Dump::Module& module) {
      return module.head.build_id == entry.first;
    });
  });
}

}  // namespace ptmon::localizer
