#include "lab/confirm/trials.h"

#include "common/os/syscall.h"
#include "lab/predict/predict.h"

namespace ptmon::lab {

Trial faithful_trial(const Pace& pace, const Schedule& schedule, Ending expected) {
  // Nothing ends a lock cycle, so there is no need to sit it out.
  return {.schedule = schedule,
          .patience = pace.patience,
          .usual_timeouts = pace.usual_timeouts,
          .hang_after = pace.hang_after,
          .early_hang_after = expected == Ending::kLockCycle ? pace.early_hang_after : kNoLimit};
}

bool is_same_failure(const Outcome& one, const Outcome& other) {
  const auto family = [](const Outcome& outcome) {
    const bool is_stuck = outcome.ending == Ending::kHang || outcome.ending == Ending::kLockCycle;
    return is_stuck ? outcome.ending : Ending::kSignal;
  };
  const auto is_silent = [](const Outcome& outcome) {
    return outcome.ending == Ending::kUseAfterFree;
  };
  return one.failed() && other.failed() && family(one) == family(other) &&
         is_silent(one) == is_silent(other);
}

Run Trials::launch(Trial trial) {
  if (os::now() >= deadline_) throw OutOfTime{};
  trial.cut_short_at = deadline_;
  Run run = runner_.run(trial);
  if (run.outcome.ending == Ending::kCutShort) throw OutOfTime{};
  ++count_;
  after_each_();
  return run;
}

Trace Trials::trace(Trial trial, const std::vector<Step>& marks) {
  trial.marks = marks;
  trial.probing = probing_;
  trial.stepping = stepping_;
  Trace trace(launch(std::move(trial)));
  if (counts_use_after_free_) trace.fail_on_use_after_free();
  return trace;
}

Trace Trials::run(const Schedule& schedule, const std::vector<Step>& marks) {
  Trial trial = faithful_trial(pace_, schedule, Ending::kPassed);
  trial.is_hasty = pace_.can_hurry;
  trial.early_hang_after = pace_.early_hang_after;
  return trace(std::move(trial), marks);
}

Trace Trials::run_faithfully(const Schedule& schedule, Ending expected,
                             const std::vector<Step>& marks) {
  return trace(faithful_trial(pace_, schedule, expected), marks);
}

Trace Trials::run_thoroughly(const Schedule& schedule) {
  constexpr int kMostRuns = 3;
  ProbeServer& probes = runner_.probes();
  for (int runs = 1;; ++runs) {
    Trace trace = run(schedule);
    const size_t known = probes.shared_sites().size();
    if (const auto sites = find_overlooked_sites(trace); !sites.empty())
      probes.add_shared_sites(sites);
    if (probes.shared_sites().size() == known || runs == kMostRuns) return trace;
  }
}

}  // namespace ptmon::lab
