#include "lab/hunt/search.h"

#include <fmt/core.h>

#include <utility>

#include "common/os/syscall.h"
#include "lab/hunt/outcome_text.h"

namespace ptmon::lab {
namespace {

constexpr uint64_t kFailuresThatMeanAlways = 24;
// A large program has more predictions than there is time for, so chance gets some turns early.
constexpr uint64_t kPredictionsBeforeChance = 64;
constexpr uint64_t kPredictionsForEachChance = 7;
// A use of freed memory that crashes makes a better finding, and so gets this many runs to show.
constexpr uint64_t kRunsBeforeSilentUse = 200;

// The confidence test asks for seven samples, also of what a run does only once.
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

}  // namespace

Search::Search(Trials& trials, CodeFacts& facts, Observer& observer, Tally& tally, Setup setup)
    : trials_(trials),
      facts_(facts),
      observer_(observer),
      tally_(tally),
      setup_(std::move(setup)),
      start_(os::now()),
      random_(setup_.seed) {}

// From runs that only priorities tell apart. Long ones are too dear for what is only a ranking.
void Search::infer_invariants() {
  const uint64_t end = start_ + std::min(kTimeForInvariants, (setup_.deadline - start_) / 10);
  std::vector<Run> passing;
  size_t events = 0;
  trials_.set_probing(Probing::kValues);
  for (uint64_t seed = 1;
       seed <= kRunsForInvariants && os::now() < end && events < kEventsForInvariants; ++seed) {
    const Trace trace =
        trials_.run({.policy = Policy::kRandom, .seed = 4 * (setup_.seed + seed) + 1});
    events += trace.size();
    if (trace.run().outcome.passed()) passing.push_back(trace.run());
  }
  trials_.set_probing(Probing::kTrace);
  invariants_ = InvariantSites(passing);
}

std::optional<Confirmed> Search::run() try {
  if (setup_.infers_invariants) infer_invariants();
  for (const Policy policy : {Policy::kOldestFirst, Policy::kYoungestFirst}) {
    if (auto confirmed = make({{.policy = policy}, "plain-order"})) return confirmed;
  }
  while (sightings_.passing || sightings_.failures < kFailuresThatMeanAlways) {
    if (auto confirmed = make(choose())) return confirmed;
    if (auto confirmed = examine_silent_use()) return confirmed;
  }
  return {};
} catch (const OutOfTime&) {
  return {};
}

Attempt Search::choose() {
  const uint64_t due = agenda_.is_next_promising()
                           ? kPredictionsBeforeChance + kPredictionsForEachChance * tally_.random
                           : 0;
  const bool predicts = tally_.predicted < due || (due == 0 && tally_.runs % 2 == 0);
  std::optional<Attempt> attempt = predicts ? agenda_.take() : std::nullopt;
  tally_.waiting = agenda_.size();
  ++(attempt ? tally_.predicted : tally_.random);
  return attempt ? std::move(*attempt) : Attempt{random_.next(), "pct", 1};
}

std::optional<Confirmed> Search::make(const Attempt& attempt) {
  Trace trace = trials_.run_thoroughly(attempt.schedule);
  facts_.add_modules(trace.run().modules);
  if (trace.run().outcome.passed()) {
    learn_from(attempt, trace);
    return {};
  }
  if (!sightings_.passing) random_.learn(trace);
  if (sightings_.failures++ == 0) sightings_.failing = {trace.run().outcome, trace.run().errors};
  return examine(attempt, std::move(trace));
}

// No chore may take more than a third of the time.
bool Search::can_afford(uint64_t spent) const { return 3 * spent <= os::now() - start_; }

// Facts only rank and prune predictions, and in a large program they could take all the time.
ReadFacts Search::facts_if_affordable(SiteKey read) {
  if (facts_.has_followed(read)) return facts_.of(read);
  if (time_on_facts_ > kFreeTimeForFacts && !can_afford(time_on_facts_)) return {};
  const uint64_t start = os::now();
  const ReadFacts& facts = facts_.of(read);
  time_on_facts_ += os::now() - start;
  return facts;
}

void Search::learn_from(const Attempt& attempt, const Trace& passing) {
  if (!sightings_.passing) sightings_.passing = passing.run();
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
  agenda_.add(attempt, predict(passing, facts_of, setup_.leads));
  tally_.waiting = agenda_.size();
  if (attempt.depth > 0) time_on_predicting_ += os::now() - start;
}

std::optional<Confirmed> Search::examine_silent_use() {
  const uint64_t now = os::now();
  const bool is_due = tally_.runs >= kRunsBeforeSilentUse || now - start_ > setup_.deadline - now;
  if (!silent_use_ || !has_seen_clean_run_ || !is_due) return {};
  const Attempt attempt = *std::exchange(silent_use_, std::nullopt);
  Trace trace = trials_.run(attempt.schedule);
  trace.fail_on_use_after_free();
  return trace.run().outcome.failed() ? examine(attempt, std::move(trace)) : std::nullopt;
}

std::optional<Confirmed> Search::examine(const Attempt& attempt, Trace failing) {
  const bool is_new = examined_.insert(signature_of(failing)).second;
  if (!is_new && !can_afford(time_on_doubts_)) return {};
  const Outcome outcome = failing.run().outcome;
  if (is_new) {
    observer_.say(fmt::format("in run {} the program {}; looking for the cause", tally_.runs,
                              describe(outcome)));
  }
  const uint64_t start = os::now();
  sightings_.unfinished = outcome;
  trials_.set_deadline(is_new ? setup_.last_deadline : setup_.deadline);
  // A pause that only hides a use of freed memory is no rescue, unless every run has one.
  trials_.count_use_after_free(has_seen_clean_run_ || !sightings_.passing);
  auto verdict = confirm(trials_, {attempt.schedule, std::move(failing)},
                         [this](SiteKey read) { return facts_.of(read); });
  trials_.count_use_after_free(false);
  trials_.set_deadline(setup_.deadline);
  sightings_.unfinished.reset();
  if (auto* confirmed = std::get_if<Confirmed>(&verdict)) {
    confirmed->proof.found_by = attempt.found_by;
    return std::move(*confirmed);
  }
  sightings_.doubts.emplace(std::get<Doubt>(verdict), outcome);
  time_on_doubts_ += os::now() - start;
  return {};
}

}  // namespace ptmon::lab
