#include "lab/predict/predict.h"

#include <map>
#include <utility>

#include "lab/predict/lock_cycles.h"

namespace ptmon::lab {
namespace {

constexpr Suspicion kFromProduction{"production", -100};
constexpr Suspicion kLockOrder{"lock-order", 0};

// Sites that three threads or more come to.
std::set<SiteKey> find_crowded_sites(const Trace& trace) {
  std::map<SiteKey, unsigned> threads;
  std::set<SiteKey> crowded;
  for (const Event& event : trace.run().events) {
    if (event.ordinal == 0 && ++threads[event.site] == 3) crowded.insert(event.site);
  }
  return crowded;
}

// `then` waits for `first`. `first` waits too, less firmly, until `then` is about to happen: the
// other thread may have tests to pass on its way, which `first` would make it fail.
std::vector<Hold> force_pair(const Trace& trace, uint32_t first, uint32_t then) {
  const StepKey first_gate = trace.step(trace.locks().gate(first, then));
  const StepKey then_gate = trace.step(trace.locks().gate(then, first));
  return {{.at = first_gate, .until = then_gate, .flags = Hold::kUntilArrival | Hold::kIsSoft},
          {.at = then_gate, .until = trace.step(first)}};
}

std::vector<Hold> with_flag(std::vector<Hold> holds, Hold::Flag flag) {
  holds.back().flags |= flag;
  return holds;
}

Prediction predict_deadlock(const Trace& trace, const LockCycle& cycle,
                            const ProductionPairs& from_production) {
  Prediction prediction{.suspicion = kLockOrder, .sites = {}, .forcings = {{}}};
  for (size_t index = 0; index < cycle.size(); ++index) {
    prediction.sites.push_back(trace[cycle[index].wanted].site);
    prediction.forcings[0].push_back({.at = trace.step(cycle[index].wanted),
                                      .until = trace.step(cycle[(index + 1) % cycle.size()].held)});
  }
  const SiteKey one = prediction.sites[0];
  const SiteKey other = prediction.sites[1];
  if (from_production.contains({one, other}) || from_production.contains({other, one}))
    prediction.suspicion = kFromProduction;
  return prediction;
}

}  // namespace

std::vector<Prediction> predict(const Trace& trace, const FactsOf& facts_of,
                                const ProductionPairs& from_production) {
  const Ordering ordering(trace, facts_of);
  const Checks checks(trace, ordering, facts_of);
  const std::set<SiteKey> crowded = find_crowded_sites(trace);
  std::vector<Prediction> predictions;
  for (const LockCycle& cycle : find_lock_cycles(trace, ordering))
    predictions.push_back(predict_deadlock(trace, cycle, from_production));
  offer_pairs(trace, ordering, [&](const Pair& pair) {
    const SiteKey first = trace[pair.first].site;
    const SiteKey then = trace[pair.then].site;
    const auto suspicion =
        from_production.contains({first, then}) ? kFromProduction : checks.judge(pair);
    if (!suspicion) return false;
    const std::vector<Hold> holds = force_pair(trace, pair.first, pair.then);
    Prediction prediction{.suspicion = *suspicion, .sites = {first, then}, .forcings = {holds}};
    if (crowded.contains(holds.back().at.site))
      prediction.forcings.push_back(with_flag(holds, Hold::kHoldsAllThreads));
    prediction.forcings.push_back(with_flag(holds, Hold::kStaysBehind));
    predictions.push_back(std::move(prediction));
    return true;
  });
  return predictions;
}

std::set<SiteKey> find_overlooked_sites(const Trace& trace) {
  const Ordering ordering(trace, {});
  std::set<SiteKey> sites;
  const auto compare = [&](uint32_t earlier, uint32_t later) {
    if (earlier == kNoEvent || ordering.must_precede(earlier, later)) return;
    for (const uint32_t use : {earlier, later}) {
      if (trace[use].is_access() && !is_step(trace[use])) sites.insert(trace[use].site);
    }
  };
  for (const uint32_t variable : trace.variables().contested()) {
    uint32_t change = kNoEvent;
    std::vector<uint32_t> reads;
    for (const uint32_t use : trace.variables().uses(variable)) {
      compare(change, use);
      if (!changes_memory(trace[use])) {
        reads.push_back(use);
        continue;
      }
      for (const uint32_t read : std::exchange(reads, {})) compare(read, use);
      change = use;
    }
  }
  return sites;
}

}  // namespace ptmon::lab
