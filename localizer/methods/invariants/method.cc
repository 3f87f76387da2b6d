#include "localizer/methods/methods.h"

#include <algorithm>

#include "localizer/methods/invariants/interference.h"
#include "localizer/methods/invariants/reduction.h"

namespace ptmon::localizer {
namespace invariants {
namespace {

constexpr size_t kMostPositions = 10;
constexpr size_t kMostInvariantsShown = 6;
// Each takes a pass over a run's events.
constexpr size_t kMostBreachesAtAPoint = 16;

// Only those that recorded values.
struct ProbedRuns {
  explicit ProbedRuns(const std::vector<const AnalyzedRun*>& all) {
    for (const AnalyzedRun* run : all) {
      if (run->calls.calls.empty()) continue;
      runs.push_back(run);
      tables.push_back(&run->calls);
    }
    points = points_of(tables);
  }

  std::vector<const AnalyzedRun*> runs;
  std::vector<const CallTable*> tables;
  Points points;
};

// An invariant that failing runs break, and the first place where one does.
struct Breach {
  BrokenInvariant text;
  Support support;
  const AnalyzedRun* run = nullptr;
  uint64_t time = 0;  // from the run's start
  Interference interference;
};

bool is_stuck(const AnalyzedRun& run) {
  return run.process.cause == format::Cause::kLockCycle ||
         run.process.cause == format::Cause::kRequest;
}

// Each run's first sample that breaks it.
std::vector<size_t> exceptions_to(const Invariant& invariant, const ProbedRuns& probed,
                                  const PointName& name) {
  const auto point = probed.points.find(name);
  std::vector<size_t> samples;
  if (point == probed.points.end()) return samples;
  const std::vector<PointSamples::Source>& sources = point->second.sources;
  for (size_t sample = 0; sample < sources.size(); ++sample) {
    const PointSamples::Source& source = sources[sample];
    if (!samples.empty() && sources[samples.back()].run == source.run) continue;
    const auto values = point->second.values_of(invariant, sample);
    // After a crash no call returns, and that says nothing.
    if (invariant.form == Invariant::Form::kReturns
            ? source.call->head.end == format::CallEnd::kOpen && is_stuck(*probed.runs[source.run])
            : values && !invariant.holds(*values)) {
      samples.push_back(sample);
    }
  }
  return samples;
}

BrokenInvariant broken_by(const std::vector<int64_t>& values, const Invariant& invariant,
                          const PointName& name) {
  BrokenInvariant broken{name.function, name.is_exit, invariant.text(), {}, ""};
  for (size_t index = 0; index < values.size(); ++index) {
    const Term& term = invariant.terms[index];
    broken.values.emplace_back(term.text(), term.text_of(values[index]));
  }
  return broken;
}

class Comparer {
 public:
  Comparer(const Catalog& catalog, const Dataset& dataset)
      : catalog_(catalog), failing_(dataset.failing), passing_(dataset.passing) {
    if (failing_.runs.empty()) return;
    const InvariantsByPoint reference = infer_invariants(
        dataset.reference.empty() ? passing_.points : ProbedRuns(dataset.reference).points);
    for (const auto& [name, found] : reference) compare_at(name, found);
  }

  std::vector<Finding> findings() {
    const CallGraph graph = call_graph_of(failing_.tables);
    reduce(differences_, graph);
    std::vector<Finding> found;
    std::set<std::string> functions;
    for (const Position& position : suspicious_positions(differences_, graph)) {
      if (found.size() < kMostPositions && functions.insert(position.function).second)
        found.push_back(finding_at(position));
    }
    return found;
  }

 private:
  std::optional<Breach> breach_of(const Invariant& invariant, const PointName& name) {
    const std::vector<size_t> samples = exceptions_to(invariant, failing_, name);
    if (samples.empty()) return {};
    // One that only a few failing runs break, or passing ones too, was true by chance.
    const Support support{samples.size(), failing_.runs.size(),
                          exceptions_to(invariant, passing_, name).size(), passing_.runs.size()};
    if (support.lead() <= 0.5) return {};
    const PointSamples& point = failing_.points.at(name);
    const PointSamples::Source& source = point.sources[samples[0]];
    const AnalyzedRun& run = *failing_.runs[source.run];
    Interference interference = interference_behind(catalog_, run, invariant, source, name.is_exit);
    // In the middle of a call, only what another thread has done to it can count.
    if (name.is_exit && source.call->head.end == format::CallEnd::kFailed &&
        interference.culprit.empty())
      return {};
    return Breach{broken_by(*point.values_of(invariant, samples[0]), invariant, name), support,
                  &run,
                  (name.is_exit ? source.call->head.left : source.call->head.entered) -
                      run.process.started_at,
                  std::move(interference)};
  }

  void compare_at(const PointName& name, const std::vector<Invariant>& reference) {
    std::vector<Invariant> lost;
    const size_t first = breaches_.size();
    for (const Invariant& invariant : reference) {
      auto breach = lost.size() < kMostBreachesAtAPoint ? breach_of(invariant, name) : std::nullopt;
      if (!breach) continue;
      lost.push_back(invariant);
      breaches_.push_back(std::move(*breach));
    }
    if (lost.empty()) return;
    std::vector<Invariant> gained = infer_invariants(failing_.points.at(name).columns);
    std::erase_if(gained, [&](const Invariant& each) {
      return std::count(reference.begin(), reference.end(), each) != 0;
    });
    for (Difference& difference : pair_up(lost, std::move(gained))) {
      // A run that ends early has many invariants of its own, and they are no errors.
      if (!difference.before) continue;
      Breach& breach = breaches_[difference.witness += first];
      if (difference.after) breach.text.instead = difference.after->text();
      FunctionDifferences& function = differences_[name.function];
      (name.is_exit ? function.exit : function.entry).push_back(difference);
      difference.is_caused = true;
      if (!breach.interference.culprit.empty())
        differences_[breach.interference.culprit].exit.push_back(difference);
    }
  }

  Finding finding_at(const Position& position) {
    const FunctionDifferences& function = differences_.at(position.function);
    std::set<size_t> witnesses;
    for (const auto* side : {&function.entry, &function.exit}) {
      for (const Difference& difference : *side) witnesses.insert(difference.witness);
    }
    std::vector<const Breach*> breaches;
    breaches.reserve(witnesses.size());
    for (const size_t witness : witnesses) breaches.push_back(&breaches_[witness]);
    std::ranges::stable_sort(breaches, [](const Breach* a, const Breach* b) {
      return std::tuple(b->support.lead(), b->interference.interleaving.accesses.size(), a->time) <
             std::tuple(a->support.lead(), a->interference.interleaving.accesses.size(), b->time);
    });
    breaches.resize(std::min(breaches.size(), kMostInvariantsShown));
    const Breach& clearest = *breaches[0];
    Finding finding =
        propose(Method::kInvariants, clearest.run->dump, clearest.interference.interleaving);
    finding.evidence = finding.accesses.size() > 1 ? Evidence::kObserved : Evidence::kInferred;
    const Support& support = clearest.support;
    finding.passing.witnesses = support.of_passing - support.passing;
    finding.statistics.support = support;
    finding.statistics.score = rate_of(position);
    finding.statistics.position = position;
    for (const Breach* breach : breaches) finding.statistics.invariants.push_back(breach->text);
    return finding;
  }

  const Catalog& catalog_;
  ProbedRuns failing_;
  ProbedRuns passing_;
  std::vector<Breach> breaches_;
  Differences differences_;
};

}  // namespace
}  // namespace invariants

std::vector<Finding> find_by_invariants(const Catalog& catalog, const Dataset& dataset) {
  return invariants::Comparer(catalog, dataset).findings();
}

}  // namespace ptmon::localizer
