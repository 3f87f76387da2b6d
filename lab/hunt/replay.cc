#include "lab/hunt/replay.h"

#include <fmt/core.h>

#include <algorithm>
#include <fstream>
#include <sstream>

#include "common/error.h"

namespace ptmon::lab {
namespace {

Trial prepare_replay(Runner& runner, const ReplayFile& stored, Probing probing) {
  runner.probes().adopt_numbers(stored.modules);
  runner.probes().add_shared_sites(stored.shared_sites);
  Trial trial = real_time_trial(stored.timing, stored.schedule, stored.outcome.ending);
  trial.probing = probing;
  return trial;
}

// A schedule names instructions by their address, so in other code it means nothing.
void require_same_code(const ReplayFile& stored, const Run& run) {
  for (const LoadedModule& then : stored.modules) {
    const auto is_same = [&](const LoadedModule& now) {
      return now.head.build_id == then.head.build_id;
    };
    if (then.is_probed && std::ranges::none_of(run.modules, is_same) &&
        std::ranges::count(run.modules, then.path, &LoadedModule::path) > 0) {
      throw Error(fmt::format(
          "{} has changed since the hunt, so the stored order does not fit it. To see whether the "
          "bug is gone, hunt again",
          then.path));
    }
  }
}

}  // namespace

Replayed replay(const ReplayFile& stored, const std::filesystem::path& library) {
  Runner runner(stored.subject, library);
  Trial trial = prepare_replay(runner, stored, Probing::kShared);
  trial.keeps_output = true;
  Trace trace(runner.run(trial));
  require_same_code(stored, trace.run());
  if (stored.outcome.ending == Ending::kUseAfterFree) trace.fail_on_use_after_free();
  std::ostringstream output;
  output << std::ifstream(runner.output()).rdbuf();
  const Outcome& outcome = trace.run().outcome;
  return {outcome, is_same_failure(outcome, stored.outcome), std::move(output).str(),
          trace.run().errors};
}

void replay_in_debugger(const ReplayFile& stored, const std::filesystem::path& library,
                        const std::vector<std::string>& debugger) {
  Runner runner(stored.subject, library);
  Trial trial = prepare_replay(runner, stored, Probing::kTraps);
  trial.hang_after = trial.early_hang_after = kNoLimit;
  trial.debugger = debugger;
  require_same_code(stored, runner.run(trial));
}

}  // namespace ptmon::lab
