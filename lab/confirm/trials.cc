#include "lab/confirm/trials.h"

#include <fmt/core.h>

#include "common/os/syscall.h"
#include "decoder/snapshot/symptom.h"
#include "lab/predict/predict.h"

namespace ptmon::lab {

Trial real_time_trial(const Timing& timing, const Schedule& schedule, Ending expected) {
  // Nothing ends a lock cycle, so there is no need to sit it out.
  return {.schedule = schedule,
          .hold_timeout = timing.hold_timeout,
          .usual_timeouts = timing.usual_timeouts,
          .hang_after = timing.hang_after,
          .early_hang_after = expected == Ending::kLockCycle ? timing.early_hang_after : kNoLimit};
}

bool is_same_failure(const Outcome& one, const Outcome& other) {
  const auto family = [](const Outcome& outcome) {
    const bool is_distinct = outcome.is_stuck() || outcome.ending == Ending::kUseAfterFree;
    return is_distinct ? outcome.ending : Ending::kSignal;
  };
  return one.failed() && other.failed() && family(one) == family(other);
}

std::string describe(const Outcome& outcome) {
  switch (outcome.ending) {
    case Ending::kPassed: return "passed";
    case Ending::kStatus: return fmt::format("exited with status {}", outcome.code);
    case Ending::kSignal: return "died of " + decoder::signal_name(outcome.code);
    case Ending::kLockCycle: return "deadlocked";
    case Ending::kHang: return "hung";
    case Ending::kWrongOutput: return "gave output that the oracle rejects";
    case Ending::kUseAfterFree: return "used memory that another thread had freed";
    case Ending::kCutShort: break;
  }
  return "was stopped";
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

Trace Trials::trace(Trial trial, const std::vector<StepKey>& marks) {
  trial.marks = marks;
  trial.probing = probing_;
  trial.stepping = stepping_;
  Trace trace(launch(std::move(trial)));
  if (counts_use_after_free_) trace.fail_on_use_after_free();
  return trace;
}

Trace Trials::run(const Schedule& schedule, const std::vector<StepKey>& marks) {
  Trial trial = real_time_trial(timing_, schedule, Ending::kPassed);
  trial.uses_virtual_time = timing_.allows_virtual_time;
  trial.early_hang_after = timing_.early_hang_after;
  return trace(std::move(trial), marks);
}

Trace Trials::run_in_real_time(const Schedule& schedule, Ending expected,
                               const std::vector<StepKey>& marks) {
  return trace(real_time_trial(timing_, schedule, expected), marks);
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
