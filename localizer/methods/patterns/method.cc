#include "localizer/methods/methods.h"

#include <algorithm>

#include "localizer/evidence/accesses.h"
#include "localizer/methods/patterns/explanations.h"

namespace ptmon::localizer {
namespace {

using patterns::AccessTrace;
using patterns::AccessTraces;
using patterns::Encoding;
using patterns::Explanation;
using patterns::Identity;

constexpr size_t kMostPatterns = 5;
constexpr size_t kManyRuns = 8;
constexpr size_t kMostSitesOfAMacro = 8;

std::set<uint32_t> accesses_in(const Explanation& explanation) {
  std::set<uint32_t> accesses;
  for (const auto& edge : explanation.edges)
    accesses.insert({edge.accesses.from, edge.accesses.to});
  return accesses;
}

// Whether some thread is both before and after another.
bool is_interleaved(const AccessTrace& trace, const Explanation& explanation) {
  return explanation.edges.size() > 1 &&
         std::ranges::all_of(explanation.edges, [&](const auto& edge) {
           return std::ranges::any_of(explanation.edges, [&](auto& next) {
             return trace.accesses[next.accesses.from].thread ==
                    trace.accesses[edge.accesses.to].thread;
           });
         });
}

size_t count_objects(const AccessTrace& trace, const Explanation& explanation) {
  std::set<ObjectId> objects;
  for (const auto& edge : explanation.edges) {
    const ObjectId object = trace.accesses[edge.accesses.from].object;
    // A flag and its condition are one piece of state.
    if (trace.run->objects[object].kind == ObjectKind::kMemory) objects.insert(object);
  }
  return objects.size();
}

class Reporter {
 public:
  Reporter(const Catalog& catalog, const AccessTraces& traces, Identity identity)
      : catalog_(catalog),
        traces_(traces),
        encoding_(traces, identity),
        mined_(mine_explanations(traces, encoding_)),
        relevance_(relevance_of_locations(*traces.all[0].run)) {}

  [[nodiscard]] double best_lead() const {
    return mined_.explanations.empty() ? 0 : mined_.explanations[0].support.lead();
  }

  std::vector<Finding> findings() {
    break_ties();
    std::vector<Finding> found;
    std::set<patterns::LinkId> reported;
    for (const Explanation& core : mined_.explanations) {
      if (found.size() == kMostPatterns) break;
      if (std::ranges::any_of(core.edges,
                              [&](const auto& edge) { return reported.contains(edge.link); })) {
        continue;
      }
      const Explanation& whole = closure_of(core);
      for (const auto& edge : whole.edges) reported.insert(edge.link);
      found.push_back(finding_of(whole));
    }
    return found;
  }

 private:
  Relevance relevance_of(const Explanation& explanation) {
    const AccessTrace& trace = traces_.all[explanation.trace];
    Relevance closest = Relevance::kUnrelated;
    for (const auto& edge : explanation.edges)
      closest = std::min(closest,
                         localizer::relevance_of(relevance_, trace.location(edge.accesses.from)));
    return closest;
  }

  // Over many runs, equals are cause and effect, and what triggers an error is complete before what
  // spreads it. Over few they are mostly chance, so what feeds the failure comes first.
  void break_ties() {
    const auto weight = [&](const Explanation& each) {
      const auto [first, last] = std::minmax_element(
          each.edges.begin(), each.edges.end(),
          [](const auto& a, const auto& b) { return a.accesses.to < b.accesses.to; });
      const bool is_sure = std::min(each.support.failing, each.support.of_passing) >= kManyRuns;
      return std::tuple(-each.support.relative(), each.support.of_failing - each.support.failing,
                        is_sure ? Relevance::kNearInSlice : relevance_of(each), each.trace,
                        last->accesses.to, each.edges.size(), ~first->accesses.from);
    };
    std::ranges::stable_sort(mined_.explanations,
                             [&](const auto& a, const auto& b) { return weight(a) < weight(b); });
  }

  // One dependence may be enough to tell the runs apart, though the bug is that it splits a pair.
  // It is no such pair if the other dependence has the same direction in every run.
  [[nodiscard]] const Explanation& closure_of(const Explanation& core) const {
    if (core.edges.size() > 1) return core;
    for (const Explanation& other : mined_.explanations) {
      const AccessTrace& trace = traces_.all[other.trace];
      if (other.edges.size() != 2 || other.support != core.support ||
          !is_interleaved(trace, other) || count_objects(trace, other) > 1) {
        continue;
      }
      for (const size_t own : {0U, 1U}) {
        if (other.edges[own].link == core.edges[0].link &&
            encoding_.is_reversible(other.edges[1 - own].link))
          return other;
      }
    }
    return core;
  }

  [[nodiscard]] std::vector<Macro> macros_around(const Explanation& explanation) const {
    const AccessTrace& trace = traces_.all[explanation.trace];
    const std::vector<uint32_t>& macro_of = encoding_.encoded[explanation.trace].macro_of;
    std::set<uint32_t> places;
    for (const uint32_t access : accesses_in(explanation)) places.insert(macro_of[access]);
    std::vector<Macro> macros;
    for (const uint32_t place : places) {
      const auto [begin, end] = std::equal_range(macro_of.begin(), macro_of.end(), place);
      const auto accesses = std::span(trace.accesses)
                                .subspan(static_cast<size_t>(begin - macro_of.begin()),
                                         static_cast<size_t>(end - begin));
      Macro& macro = macros.emplace_back(Macro{accesses[0].thread, accesses.size(), {}});
      std::set<std::string> lines;
      for (const Event& access : accesses) {
        if (lines.size() < kMostSitesOfAMacro &&
            lines.insert(catalog_.position(access.site)).second)
          macro.sites.push_back(access.site);
      }
    }
    return macros;
  }

  Finding finding_of(const Explanation& explanation) {
    const AccessTrace& trace = traces_.all[explanation.trace];
    const Support& support = explanation.support;
    Interleaving shown;
    for (const uint32_t index : accesses_in(explanation)) {
      shown.accesses.push_back(access_of(*trace.run, trace.accesses[index]));
      shown.accesses.back().executed = index < trace.first_unrun;
    }
    Finding finding = propose(Method::kPatterns, trace.run->dump, std::move(shown));
    finding.statistics.least_support = mined_.threshold;
    finding.relevance = relevance_of(explanation);
    finding.passing.witnesses = support.of_passing - support.passing;
    finding.statistics.support = support;
    finding.statistics.score = support.relative();
    finding.statistics.macros = macros_around(explanation);
    return finding;
  }

  const Catalog& catalog_;
  const AccessTraces& traces_;
  Encoding encoding_;
  patterns::Mined mined_;
  std::map<LocationId, Relevance> relevance_;
};

}  // namespace

std::vector<Finding> find_by_patterns(const Catalog& catalog, const Dataset& dataset) {
  if (dataset.passing.empty()) return {};
  const AccessTraces traces = patterns::traces_of(dataset);
  if (traces.failing == 0) return {};
  Reporter by_code(catalog, traces, Identity::kByCode);
  if (by_code.best_lead() == 1) return by_code.findings();
  Reporter by_thread(catalog, traces, Identity::kByThread);
  return (by_thread.best_lead() > by_code.best_lead() ? by_thread : by_code).findings();
}

}  // namespace ptmon::localizer
