#include "lab/hunt/replay.h"

#include <fmt/core.h>

#include <algorithm>
#include <fstream>
#include <sstream>

#include "common/error.h"

namespace ptmon::lab {
namespace {

Trial prepare_replay(Runner& runner, const Recipe& recipe, Probing probing) {
  runner.probes().adopt_numbers(recipe.modules);
  runner.probes().add_shared_sites(recipe.shared_sites);
  Trial trial = faithful_trial(recipe.pace, recipe.schedule, recipe.outcome.ending);
  trial.probing = probing;
  return trial;
}

// A schedule names instructions by their address, so in other code it means nothing.
void require_same_code(const Recipe& recipe, const Run& run) {
  for (const LoadedModule& then : recipe.modules) {
    const auto is_same = [&](const LoadedModule& now) {
      return now.head.build_id == then.head.build_id;
    };
    const auto has_same_path = [&](const LoadedModule& now) { return now.path == then.path; };
    if (then.is_probed && std::none_of(run.modules.begin(), run.modules.end(), is_same) &&
        std::any_of(run.modules.begin(), run.modules.end(), has_same_path)) {
      throw Error(fmt::format(
          "{} has changed since the hunt, so the stored order does not fit it. To see whether the "
          "bug is gone, hunt again",
          then.path));
    }
  }
}

}  // namespace

Replayed replay(const Recipe& recipe, const std::filesystem::path& library) {
  Runner runner(recipe.subject, library);
  Trial trial = prepare_replay(runner, recipe, Probing::kShared);
  trial.keeps_output = true;
  Trace trace(runner.run(trial));
  require_same_code(recipe, trace.run());
  if (recipe.outcome.ending == Ending::kUseAfterFree) trace.fail_on_use_after_free();
  std::ostringstream output;
  output << std::ifstream(runner.output()).rdbuf();
  const Outcome& outcome = trace.run().outcome;
  return {outcome, is_same_failure(outcome, recipe.outcome), std::move(output).str(),
          trace.run().errors};
}

void replay_in_debugger(const Recipe& recipe, const std::filesystem::path& library,
                        const std::vector<std::string>& debugger) {
  Runner runner(recipe.subject, library);
  Trial trial = prepare_replay(runner, recipe, Probing::kTraps);
  trial.hang_after = trial.early_hang_after = kNoLimit;
  trial.debugger = debugger;
  require_same_code(recipe, runner.run(trial));
}

}  // namespace ptmon::lab
