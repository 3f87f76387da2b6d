#include "lab/hunt/hunt.h"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include "common/error.h"
#include "common/os/syscall.h"
#include "lab/confirm/trials.h"
#include "lab/hunt/hunt_state.h"
#include "lab/hunt/search.h"
#include "lab/record/production_orders.h"
#include "lab/record/run_dump.h"

namespace ptmon::lab {
namespace {

// The least extra time for confirming a failure that was found as the hunt's time ran out.
constexpr uint64_t kLeastGrace = 5 * os::kSecond;

// Probing the ends of functions takes reading all of their debug information.
constexpr size_t kMostSitesForInvariants = 100'000;

std::string_view reason_for(Rejection rejection) {
  switch (rejection) {
    case Rejection::kNotRepeatable:
      return "the same order does not always fail, or not in real time";
    case Rejection::kOwnWaits: return "it had given up waiting for a thread that the hunt held";
    case Rejection::kNoOrderHelps: return "no pause of one thread makes that run pass";
    case Rejection::kUnseenCause: break;
  }
  return "the order matters, but not that of any traced access. If the threads share memory "
         "inside a system library, name it with --module";
}

std::string last_words(const std::string& errors) {
  return errors.empty() ? "" : "\nIts standard error ended with:\n" + errors;
}

Error too_little_time() {
  return Error(
      "the time ran out before the program had been traced. Give it less work, or the hunt a "
      "longer --time");
}

[[noreturn]] void reject_lone_thread(const Run& traced) {
  if (traced.outcome.failed()) {
    throw Error(fmt::format("the program {} before it had started a thread. Check its arguments{}",
                            describe(traced.outcome), last_words(traced.errors)));
  }
  throw Error(
      "the program started no thread, so it has no order to change. Only the first process is "
      "traced: name the threaded program itself, or let its script start it with `exec`");
}

ProductionPairs pairs_from_production(HuntState& state, const Run& traced) {
  const ProductionOrders found = read_production_orders(state.options.folder, traced);
  for (const std::string& warning : found.warnings) state.observer.warn(warning);
  if (!found.orders.empty())
    state.observer.say(
        fmt::format("findings from production, to try first: {}", found.orders.size()));
  ProductionPairs sites;
  for (const ProductionOrder& order : found.orders) {
    for (auto first = order.accesses.begin(); first != order.accesses.end(); ++first) {
      state.runner.probes().add_shared_sites({first->begin(), first->end()});
      for (auto then = first + 1; then != order.accesses.end(); ++then) {
        for (const SiteKey one : *first) {
          for (const SiteKey other : *then) sites.emplace(one, other);
        }
      }
    }
  }
  return sites;
}

SearchSetup prepare_search(HuntState& state) try {
  const Run traced = state.calibrate();
  if (traced.threads.size() < 2) reject_lone_thread(traced);
  state.facts.add_modules(traced.modules);
  if (const auto unknown = state.facts.unknown_functions(); !unknown.empty()) {
    throw Error(fmt::format("no probed module has a function {}. Check --failure-functions",
                            fmt::join(unknown, " or ")));
  }
  state.try_virtual_time(traced.outcome);
  const uint64_t deadline = state.deadline();
  const uint64_t grace =
      std::max(kLeastGrace, state.options.time / 4) + state.trials.timing().hang_after;
  const bool is_small = state.runner.probes().counts().sites <= kMostSitesForInvariants &&
                        traced.elapsed < state.options.time / 50;
  return {pairs_from_production(state, traced), deadline, deadline + grace, is_small};
} catch (const OutOfTime&) {
  throw too_little_time();
}

[[noreturn]] void reject_steady_failure(const HuntState& state, const SearchLog& log) {
  if (!log.failing) throw too_little_time();
  const Outcome& outcome = log.failing->outcome;
  std::string advice = "That is not a bug of order: mend it first";
  if (outcome.ending == Ending::kStatus)
    advice = fmt::format("If that status is normal, add --ok-status {}", outcome.code);
  if (outcome.ending == Ending::kHang) advice = "If it only needs longer, raise --hang";
  if (outcome.ending == Ending::kWrongOutput) advice = "Check the command after --oracle";
  if (state.native_outcome.passed()) {
    advice =
        "It passes by itself, so it may need its threads to run at the same time, or at full "
        "speed";
  }
  throw Error(fmt::format("the program fails in every order that was tried: it {}. {}{}",
                          describe(outcome), advice, last_words(log.failing->errors)));
}

void report(HuntState& state, const SearchLog& log) {
  if (!log.passing) reject_steady_failure(state, log);
  write_dump(state.options.folder, *log.passing);
  for (const auto& [rejection, outcome] : log.rejections) {
    state.observer.warn(fmt::format("in some runs the program {}. That is no finding: {}",
                                    describe(outcome), reason_for(rejection)));
  }
  if (log.unfinished && log.rejections.empty()) {
    state.observer.warn(
        fmt::format("the program {}, but the time ran out before the cause was confirmed. Give "
                    "the hunt a longer --time",
                    describe(*log.unfinished)));
  }
  if (log.failures == 0 && state.native_outcome.failed()) {
    state.observer.warn(fmt::format("run by itself the program {}, but never under the hunt",
                                    describe(state.native_outcome)));
  }
}

}  // namespace

HuntResult hunt(const HuntOptions& options, Observer& observer) {
  HuntState state(options, observer);
  SearchLog log;
  if (const std::optional<Confirmed> confirmed = search(state, prepare_search(state), log))
    return {state.store(*confirmed), state.counts};
  report(state, log);
  state.counts.elapsed = state.elapsed();
  return {{}, state.counts};
}

std::filesystem::path trace_once(const HuntOptions& options, Observer& observer) try {
  const Run run = HuntState(options, observer).calibrate(Probing::kValues);
  if (!run.outcome.passed()) observer.warn("the program " + describe(run.outcome));
  return write_dump(options.folder, run);
} catch (const OutOfTime&) {
  throw too_little_time();
}

}  // namespace ptmon::lab
