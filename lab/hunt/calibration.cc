// The first runs of a hunt. They find the shared sites, and how long the program takes.

#include <fmt/format.h>
#include <fmt/ranges.h>

#include <algorithm>

#include "common/error.h"
#include "common/os/syscall.h"
#include "lab/hunt/hunt_state.h"

namespace ptmon::lab {
namespace {

using os::kMillisecond;

constexpr uint64_t kShortestDefaultHang = 2 * os::kSecond;
constexpr uint64_t kWorstSlowdown = 500;

// When the run's last sleep would end. A very long sleep is taken to mean for ever, and left out.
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

void HuntState::run_natively() {
  const Run run =
      trials.launch({.is_native = true, .hang_after = options.hang.value_or(options.time / 2)});
  native_outcome = run.outcome;
  if (native_outcome.is_stuck() && !options.hang) {
    throw Error(fmt::format(
        "the program has not ended after {:.3g} s, half of the hunt's time. A hunt runs "
        "it many times: give it less work or a longer --time, or say with --hang when "
        "a run counts as hung",
        static_cast<double>(run.elapsed) / os::kSecond));
  }
  if (native_outcome.is_stuck())
    observer.warn("by itself the program outlasts --hang. If it only needs longer, raise that");
  native_time_ = native_outcome.is_stuck() ? 0 : run.elapsed;
  hang_ = options.hang.value_or(std::max(kShortestDefaultHang, 10 * native_time_));
}

void HuntState::survey() {
  const Run run = trials.launch(
      {.probing = Probing::kSurvey, .hang_after = hang_ + kWorstSlowdown * native_time_});
  ProbeServer& probes = runner.probes();
  for (const std::string& warning : probes.take_warnings()) observer.warn(warning);
  if (const auto missing = probes.unmatched_modules(); !missing.empty()) {
    throw Error(
        fmt::format("the program has loaded no module {}. Give --module a path, or the "
                    "beginning of a file name that `ldd` lists",
                    fmt::join(missing, " or ")));
  }
  const auto modules = std::ranges::count(run.modules, true, &LoadedModule::is_probed);
  observer.say(fmt::format("{} of {} sites in {} module{} touch shared memory",
                           probes.counts().shared, probes.counts().sites, modules,
                           modules == 1 ? "" : "s"));
}

Run HuntState::calibrate(Probing probing) {
  run_natively();
  survey();
  const uint64_t limit = hang_ + kWorstSlowdown * native_time_;
  // No other limit is known yet, but a run in which every thread waits has hung already.
  Run run =
      trials.launch({.probing = probing, .hang_after = limit, .early_hang_after = hang_ + limit});
  if (run.events_lost > 0) {
    observer.warn(
        fmt::format("the trace holds the first {} events of {}. Less work for the "
                    "program makes a hunt both quicker and deeper",
                    run.events.size(), run.events.size() + run.events_lost));
  }
  learn_timing(run);
  return run;
}

void HuntState::learn_timing(const Run& traced) {
  Timing& timing = trials.timing();
  const bool has_ended = !traced.outcome.is_stuck();
  // A run that failed has shown only a part of the program, and may have cut a sleep short.
  const uint64_t length = std::max(
      has_ended ? traced.clock : 0,
      traced.outcome.passed() ? 0 : std::max(native_time_, has_ended ? end_of_sleeps(traced) : 0));
  timing.hold_timeout = 2 * length + 2 * kMillisecond;
  timing.early_hang_after = std::max(50 * kMillisecond, 4 * length + 4 * timing.hold_timeout);
  const uint64_t cost = has_ended ? traced.elapsed - std::min(traced.elapsed, native_time_) : 0;
  timing.hang_after = hang_ + 5 * cost;
  for (const Event& event : traced.events) {
    if (event.has(Event::kTimedOut) && traced.outcome.passed())
      timing.usual_timeouts.insert(event.site);
  }
}

// Skipping sleeps misleads a program that has a clock of its own, or talks to another process.
void HuntState::try_virtual_time(const Outcome& traced) {
  trials.timing().allows_virtual_time = true;
  Trial trial = real_time_trial(trials.timing(), {}, Ending::kLockCycle);
  trial.uses_virtual_time = true;
  trial.probing = Probing::kShared;
  if (trials.launch(trial).outcome.passed() || !traced.passed()) return;
  trials.timing().allows_virtual_time = false;
  trials.timing().early_hang_after = kNoLimit;
}

}  // namespace ptmon::lab
