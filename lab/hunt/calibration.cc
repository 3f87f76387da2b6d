#include "lab/hunt/calibration.h"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include <algorithm>

#include "common/error.h"
#include "common/os/syscall.h"

namespace ptmon::lab {
namespace {

using os::kMillisecond;

constexpr uint64_t kShortestDefaultHang = 2 * os::kSecond;
constexpr uint64_t kWorstSlowdown = 500;

bool is_stuck(const Outcome& outcome) {
  return outcome.ending == Ending::kHang || outcome.ending == Ending::kLockCycle;
}

// Apart from sleeps for ever.
uint64_t end_of_sleeps(const Run& run) {
  constexpr uint64_t kLongestSleep = 60 * os::kSecond;
  uint64_t end = 0;
  for (const Event& event : run.events) {
    if (event.action == Action::kSleep && event.value <= kLongestSleep)
      end = std::max(end, event.time + event.value);
  }
  return end;
}

}  // namespace

uint64_t Calibration::limit_under_probes() const {
  return hang_.value_or(0) + kWorstSlowdown * native_time_;
}

void Calibration::run_natively() {
  const Run run = trials_.launch({.is_native = true, .hang_after = hang_.value_or(time_ / 2)});
  native_ = run.outcome;
  if (is_stuck(native_) && !hang_) {
    throw Error(fmt::format(
        "the program has not ended after {:.3g} s, half of the hunt's time. A hunt runs "
        "it many times: give it less work or a longer --time, or say with --hang when "
        "a run counts as hung",
        static_cast<double>(run.elapsed) / os::kSecond));
  }
  if (is_stuck(native_))
    observer_.warn("by itself the program outlasts --hang. If it only needs longer, raise that");
  native_time_ = is_stuck(native_) ? 0 : run.elapsed;
  if (!hang_) hang_ = std::max(kShortestDefaultHang, 10 * native_time_);
}

void Calibration::survey() {
  const Run run = trials_.launch({.probing = Probing::kSurvey, .hang_after = limit_under_probes()});
  ProbeServer& probes = runner_.probes();
  for (const std::string& warning : probes.take_warnings()) observer_.warn(warning);
  if (const auto missing = probes.unmatched_modules(); !missing.empty()) {
    throw Error(
        fmt::format("the program has loaded no module {}. Give --module a path, or the "
                    "beginning of a file name that `ldd` lists",
                    fmt::join(missing, " or ")));
  }
  const auto modules = std::count_if(run.modules.begin(), run.modules.end(),
                                     [](const LoadedModule& module) { return module.is_probed; });
  observer_.say(fmt::format("{} of {} sites in {} module{} touch shared memory",
                            probes.counts().shared, probes.counts().sites, modules,
                            modules == 1 ? "" : "s"));
}

Run Calibration::trace(Probing probing) {
  // No other limit is known yet, but a run in which every thread waits has hung already.
  Run run = trials_.launch({.probing = probing,
                            .hang_after = limit_under_probes(),
                            .early_hang_after = hang_.value_or(0) + limit_under_probes()});
  if (run.events_lost > 0) {
    observer_.warn(
        fmt::format("the trace holds the first {} events of {}. Less work for the "
                    "program makes a hunt both quicker and deeper",
                    run.events.size(), run.events.size() + run.events_lost));
  }
  learn_pace(run);
  return run;
}

void Calibration::learn_pace(const Run& traced) {
  Pace& pace = trials_.pace();
  const bool has_ended = !is_stuck(traced.outcome);
  // A run that failed has shown only a part of the program, and may have cut a sleep short.
  const uint64_t length = std::max(
      has_ended ? traced.clock : 0,
      traced.outcome.passed() ? 0 : std::max(native_time_, has_ended ? end_of_sleeps(traced) : 0));
  pace.patience = 2 * length + 2 * kMillisecond;
  pace.early_hang_after = std::max(50 * kMillisecond, 4 * length + 4 * pace.patience);
  const uint64_t cost = has_ended ? traced.elapsed - std::min(traced.elapsed, native_time_) : 0;
  pace.hang_after = hang_.value_or(0) + 5 * cost;
  for (const Event& event : traced.events) {
    if (event.has(Event::kTimedOut) && traced.outcome.passed())
      pace.usual_timeouts.insert(event.site);
  }
}

// Skipping sleeps misleads a program that has a clock of its own, or talks to another process.
void Calibration::try_haste(const Outcome& traced) {
  trials_.pace().can_hurry = true;
  Trial trial = faithful_trial(trials_.pace(), {}, Ending::kLockCycle);
  trial.is_hasty = true;
  trial.probing = Probing::kShared;
  if (trials_.launch(trial).outcome.passed() || !traced.passed()) return;
  trials_.pace().can_hurry = false;
  trials_.pace().early_hang_after = kNoLimit;
}

}  // namespace ptmon::lab
