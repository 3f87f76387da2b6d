#include "lab/hunt/search.h"

#include <fmt/core.h>

#include <utility>

#include "common/os/syscall.h"
#include "lab/confirm/trials.h"
#include "lab/hunt/pct.h"
#include "lab/hunt/work_queue.h"
#include "lab/predict/invariant_sites.h"

namespace ptmon::lab {
namespace {

constexpr uint64_t kFailuresThatMeanAlways = 24;
// A large program has more predictions than there is time for, so random runs begin early.
constexpr uint64_t kPredictionsBeforeChance = 64;
constexpr uint64_t kPredictionsForEachChance = 7;
// A use of freed memory that crashes makes a better finding, and so gets this many runs to show.
constexpr uint64_t kRunsBeforeSilentUse = 200;

// An invariant needs seven samples, even for a value that each run shows only once.
constexpr uint64_t kRunsForInvariants = 10;
constexpr uint64_t kTimeForInvariants = os::kSecond;
constexpr size_t kEventsForInvariants = 500'000;

// Enough to follow every shared read of a small program.
constexpr uint64_t kFreeTimeForFacts = 2 * os::kSecond;

std::tuple<Ending, int, SiteKey> signature_of(const Trace& trace) {
  const Outcome& outcome = trace.run().outcome;
  const auto events = trace.of_thread(outcome.thread);
  return {outcome.ending, outcome.code, events.empty() ? 0 : trace[events.back()].site};
}

class Search {
 public:
  Search(HuntState& state, SearchSetup setup, SearchLog& log)
      : state_(state), setup_(std::move(setup)), log_(log) {}

  std::optional<Confirmed> run() try {
    if (setup_.infers_invariants) infer_invariants();
    for (const Policy policy : {Policy::kOldestFirst, Policy::kYoungestFirst}) {
      if (auto confirmed = make({{.policy = policy}, "plain-order"})) return confirmed;
    }
    while (counts_.runs < most_runs_ && (log_.passing || log_.failures < kFailuresThatMeanAlways)) {
      if (auto confirmed = make(choose())) return confirmed;
      if (auto confirmed = examine_silent_use()) return confirmed;
    }
    return {};
  } catch (const OutOfTime&) {
    return {};
  }

 private:
  // Learns invariants from a few short runs with random priorities. They only rank predictions.
  void infer_invariants() {
    const uint64_t end = start_ + std::min(kTimeForInvariants, (setup_.deadline - start_) / 10);
    std::vector<Run> passing;
    size_t events = 0;
    trials_.set_probing(Probing::kValues);
    for (uint64_t seed = 1;
         seed <= kRunsForInvariants && os::now() < end && events < kEventsForInvariants; ++seed) {
      const Trace trace =
          trials_.run({.policy = Policy::kRandom, .seed = 4 * (state_.options.seed + seed) + 1});
      events += trace.size();
      if (trace.run().outcome.passed()) passing.push_back(trace.run());
    }
    trials_.set_probing(Probing::kTrace);
    invariants_ = InvariantSites(passing);
  }

  Attempt choose() {
    const uint64_t due = queue_.is_next_promising()
                             ? kPredictionsBeforeChance + kPredictionsForEachChance * counts_.random
                             : 0;
    const bool predicts = counts_.predicted < due || (due == 0 && counts_.runs % 2 == 0);
    std::optional<Attempt> attempt = predicts ? queue_.take() : std::nullopt;
    counts_.waiting = queue_.size();
    ++(attempt ? counts_.predicted : counts_.random);
    return attempt ? std::move(*attempt) : Attempt{random_.next(), "pct", 1};
  }

  std::optional<Confirmed> make(const Attempt& attempt) {
    Trace trace = trials_.run_thoroughly(attempt.schedule);
    state_.facts.add_modules(trace.run().modules);
    if (trace.run().outcome.passed()) {
      learn_from(attempt, trace);
      return {};
    }
    if (!log_.passing) random_.learn(trace);
    if (log_.failures++ == 0) log_.failing = {trace.run().outcome, trace.run().errors};
    return examine(attempt, std::move(trace));
  }

  // No side task, such as predicting, may take more than a third of the search's time.
  [[nodiscard]] bool can_afford(uint64_t spent) const { return 3 * spent <= os::now() - start_; }

  // Facts only rank and prune predictions, and in a large program they could take all the time.
  ReadFacts facts_if_affordable(SiteKey read) {
    if (state_.facts.has_followed(read)) return state_.facts.of(read);
    if (time_on_facts_ > kFreeTimeForFacts && !can_afford(time_on_facts_)) return {};
    const uint64_t start = os::now();
    const ReadFacts& facts = state_.facts.of(read);
    time_on_facts_ += os::now() - start;
    return facts;
  }

  void learn_from(const Attempt& attempt, const Trace& passing) {
    if (!log_.passing) log_.passing = passing.run();
    if (!passing.variables().use_after_free()) {
      has_seen_clean_run_ = true;
    } else if (!silent_use_) {
      silent_use_ = attempt;
    }
    if (attempt.depth > 0 && !can_afford(time_on_predicting_)) return;
    const uint64_t start = os::now();
    random_.learn(passing);
    const FactsOf facts_of = [this](SiteKey read) {
      ReadFacts facts = facts_if_affordable(read);
      invariants_.add_to(read, facts);
      return facts;
    };
    queue_.add(attempt, predict(passing, facts_of, setup_.from_production));
    counts_.waiting = queue_.size();
    if (attempt.depth > 0) time_on_predicting_ += os::now() - start;
  }

  std::optional<Confirmed> examine_silent_use() {
    const uint64_t now = os::now();
    const bool is_due = counts_.runs >= std::min(kRunsBeforeSilentUse, most_runs_ / 2) ||
                        now - start_ > setup_.deadline - now;
    if (!silent_use_ || !has_seen_clean_run_ || !is_due) return {};
    const Attempt attempt = *std::exchange(silent_use_, std::nullopt);
    Trace trace = trials_.run(attempt.schedule);
    trace.fail_on_use_after_free();
    return trace.run().outcome.failed() ? examine(attempt, std::move(trace)) : std::nullopt;
  }

  std::optional<Confirmed> examine(const Attempt& attempt, Trace failing) {
    const bool is_new = examined_.insert(signature_of(failing)).second;
    if (!is_new && !can_afford(time_on_rejections_)) return {};
    const Outcome outcome = failing.run().outcome;
    if (is_new) {
      state_.observer.say(fmt::format("in run {} the program {}; looking for the cause",
                                      counts_.runs, describe(outcome)));
    }
    const uint64_t start = os::now();
    log_.unfinished = outcome;
    trials_.set_deadline(is_new ? setup_.last_deadline : setup_.deadline);
    // A run that merely survives a use of freed memory does not pass, unless every run has one.
    trials_.count_use_after_free(has_seen_clean_run_ || !log_.passing);
    auto verdict = confirm(trials_, {attempt.schedule, std::move(failing)},
                           [this](SiteKey read) { return state_.facts.of(read); });
    trials_.count_use_after_free(false);
    trials_.set_deadline(setup_.deadline);
    log_.unfinished.reset();
    if (auto* confirmed = std::get_if<Confirmed>(&verdict)) {
      confirmed->proof.found_by = attempt.found_by;
      return std::move(*confirmed);
    }
    log_.rejections.emplace(std::get<Rejection>(verdict), outcome);
    time_on_rejections_ += os::now() - start;
    return {};
  }

  HuntState& state_;
  Trials& trials_ = state_.trials;
  HuntCounts& counts_ = state_.counts;
  SearchSetup setup_;
  SearchLog& log_;
  uint64_t start_ = os::now();
  uint64_t most_runs_ = state_.options.runs.value_or(kNoLimit);
  InvariantSites invariants_;
  WorkQueue queue_;
  RandomSchedules random_{state_.options.seed};
  std::optional<Attempt> silent_use_;  // a passing run in which freed memory was used
  bool has_seen_clean_run_ = false;    // a passing run has used no freed memory
  std::set<std::tuple<Ending, int, SiteKey>> examined_;
  uint64_t time_on_predicting_ = 0;
  uint64_t time_on_rejections_ = 0;
  uint64_t time_on_facts_ = 0;
};

}  // namespace

std::optional<Confirmed> search(HuntState& state, SearchSetup setup, SearchLog& log) {
  return Search(state, std::move(setup), log).run();
}

}  // namespace ptmon::lab
