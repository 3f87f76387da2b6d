#include "localizer/localize.h"

#include <algorithm>

#include "common/error.h"
#include "common/parallel.h"
#include "localizer/evidence/circumstances.h"
#include "localizer/evidence/rules.h"
#include "localizer/methods/access_pairs/method.h"
#include "localizer/methods/first_failure/method.h"
#include "localizer/methods/methods.h"
#include "localizer/ranking/agreement.h"
#include "localizer/ranking/ranking.h"

namespace ptmon::localizer {

namespace {

// Every method's proposals about one run go through this, which keeps the suspects among them.
class Gate {
 public:
  Gate(const Catalog& catalog, const AnalyzedRun& run, std::vector<Finding>& suspects,
       const DecisionLog& log)
      : circumstances_(catalog, run), rules_(run), suspects_(suspects), log_(log) {}

  // Returns those that meet the rules of evidence.
  std::vector<Finding> pass(std::vector<Finding> proposals) {
    std::vector<Finding> findings;
    for (Finding& proposal : proposals) {
      ensure(!proposal.methods.empty() && !proposal.interleavings.empty(),
             "a proposal names its method and its interleaving");
      circumstances_.add_to(proposal);
      if (proposal.shortfalls.empty()) proposal.shortfalls = rules_.check(proposal);
      if (is_impossible(proposal.shortfalls)) {
        log_.drop(proposal, Fate::kImpossible);
      } else {
        (proposal.shortfalls.empty() ? findings : suspects_).push_back(std::move(proposal));
      }
    }
    return findings;
  }

 private:
  Circumstances circumstances_;
  Rules rules_;
  std::vector<Finding>& suspects_;
  const DecisionLog& log_;
};

std::vector<Finding> explain(const Catalog& catalog, const Runs& runs, const AnalyzedRun& failed,
                             Methods methods, std::vector<Finding>& suspects,
                             const DecisionLog& log) {
  Gate gate(catalog, failed, suspects, log);
  std::vector<Finding> recorded;
  // A hunt reports nothing that it could not make happen.
  if (failed.is_hunted && methods != Methods::kAccessPairs) {
    std::optional<Finding> proved = find_isolated(catalog, failed);
    if (!proved) proved = find_confirmed(failed);
    if (proved && methods == Methods::kAll) recorded.push_back(std::move(*proved));
    return gate.pass(std::move(recorded));
  }
  // A hunt forces orders that production never takes, and sees other instructions than it does.
  auto peers = runs.passing;
  std::erase_if(peers, [&](const auto& run) { return !are_comparable(*run, failed); });
  if (auto deadlock = methods != Methods::kAccessPairs ? find_deadlock(failed) : std::nullopt) {
    recorded.push_back(std::move(*deadlock));
  } else if (methods != Methods::kFirstFailure) {
    recorded = find_by_access_pairs(failed, {peers.size(), [&](size_t run) { return peers[run]; }});
  }
  if (methods == Methods::kAccessPairs)
    return merge_within_failure(gate.pass(std::move(recorded)), log);
  std::ranges::move(find_lifetime_errors(catalog, failed), std::back_inserter(recorded));
  if (auto late = methods == Methods::kAll ? find_late_write(failed) : std::nullopt)
    recorded.push_back(std::move(*late));
  std::vector<Finding> inferred = gate.pass(find_from_first_failure(catalog, failed, peers, log));
  return merge_inferred(catalog, merge_within_failure(gate.pass(std::move(recorded)), log),
                        std::move(inferred), failed.cost.planned_locations > 0, log);
}

bool is_statistical(Methods methods) { return methods >= Methods::kFalcon; }

// A group's failures from production, and those from hunts.
std::vector<std::vector<size_t>> comparable_sets(const Runs& runs, const Group& group) {
  std::vector<std::vector<size_t>> sets(2);
  for (const size_t failure : group.failures) {
    const AnalyzedRun& run = runs.failed[failure];
    if (!run.is_outline) sets[run.is_hunted ? 1 : 0].push_back(failure);
  }
  std::erase(sets, std::vector<size_t>());
  return sets;
}

// In the method's own order, and empty for one that is not statistical.
std::vector<Finding> compare(const Catalog& catalog, const Dataset& dataset, Methods method,
                             std::vector<Finding>& suspects, const DecisionLog& log) {
  std::vector<Finding> proposals;
  if (method == Methods::kFalcon) proposals = find_by_falcon(dataset);
  if (method == Methods::kPatterns) proposals = find_by_patterns(catalog, dataset);
  if (method == Methods::kInvariants) proposals = find_by_invariants(catalog, dataset);
  std::map<const AnalyzedRun*, Gate> gates;
  std::vector<Finding> findings;
  for (Finding& proposal : proposals) {
    const auto shown = std::ranges::find(dataset.failing, proposal.dump, &AnalyzedRun::dump);
    const AnalyzedRun* run = shown != dataset.failing.end() ? *shown : dataset.failing[0];
    Gate& gate = gates.try_emplace(run, catalog, *run, suspects, log).first->second;
    std::ranges::move(gate.pass({std::move(proposal)}), std::back_inserter(findings));
  }
  mark_ties(findings);
  return findings;
}

// Changes only what `by_failure` has for the group's own failures. Returns the findings of a method
// that runs alone.
std::vector<Finding> compare_group(const Catalog& catalog, const Runs& runs, size_t group,
                                   Analysis& analysis) {
  std::vector<Finding> findings;
  for (const std::vector<size_t>& failures : comparable_sets(runs, analysis.groups[group])) {
    const Dataset dataset = dataset_for(runs, failures);
    if (analysis.methods != Methods::kAll) {
      for (Finding& finding :
           compare(catalog, dataset, analysis.methods,
                   analysis.suspects_by_failure[failures.back()], analysis.log)) {
        finding.standing.groups = {group};
        analysis.by_failure[failures.back()].push_back(finding);
        findings.push_back(std::move(finding));
      }
      continue;
    }
    // Beside the other methods, these two only add their votes.
    std::vector<Finding> suspects;
    const std::vector rankings{
        compare(catalog, dataset, Methods::kPatterns, suspects, analysis.log),
        compare(catalog, dataset, Methods::kInvariants, suspects, analysis.log)};
    for (const std::vector<Finding>& proposals : {rankings[0], rankings[1], suspects}) {
      for (const Finding& proposal : proposals) analysis.log.drop(proposal, Fate::kOnlyVotes);
    }
    for (const size_t failure : failures) {
      count_votes(catalog, rankings, analysis.by_failure[failure]);
      if (!runs.failed[failure].is_hunted)
        adopt_clear_winner(rankings, analysis.by_failure[failure]);
    }
  }
  return findings;
}

void compare_groups(const Catalog& catalog, const Runs& runs, const Progress& progress,
                    Analysis& analysis) {
  std::vector<std::vector<Finding>> by_group(analysis.groups.size());
  Stage stage(progress, "comparing groups", by_group.size());
  for_each_index(by_group.size(), [&](size_t group) {
    by_group[group] = compare_group(catalog, runs, group, analysis);
    stage.count_one();
  });
  for (std::vector<Finding>& findings : by_group)
    std::ranges::move(findings, std::back_inserter(analysis.findings));
}

}  // namespace

Analysis localize(const Catalog& catalog, const Runs& runs, Methods methods,
                  const Progress& progress, DecisionLog log) {
  Analysis analysis;
  analysis.log = std::move(log);
  analysis.errors.resize(runs.failed.size());
  analysis.methods = methods;
  analysis.groups = group_failures(catalog, runs.failed);
  analysis.by_failure.resize(runs.failed.size());
  analysis.suspects_by_failure.resize(runs.failed.size());
  Stage explaining(progress, "explaining failures", runs.examined_failures());
  for_each_index(is_statistical(methods) ? 0 : runs.failed.size(), [&](size_t index) {
    if (runs.failed[index].is_outline) return;
    std::vector<Finding> suspects;
    try {
      analysis.by_failure[index] =
          explain(catalog, runs, runs.failed[index], methods, suspects, analysis.log);
      analysis.suspects_by_failure[index] = std::move(suspects);
    } catch (const InternalError& error) {
      analysis.errors[index] = runs.failed[index].dump + ": " + error.what();
    }
    explaining.count_one();
  });
  if (methods == Methods::kAll || is_statistical(methods))
    compare_groups(catalog, runs, progress, analysis);
  if (!is_statistical(methods))
    analysis.findings =
        rank_across_failures(catalog, analysis.by_failure, analysis.groups, analysis.log);
  analysis.suspects = rank_suspects(catalog, analysis.suspects_by_failure, analysis.groups,
                                    analysis.findings, analysis.log);
  return analysis;
}

std::vector<size_t> ranks_of_group(const Analysis& analysis, size_t group) {
  std::vector<size_t> ranks;
  for (size_t index = 0; index < analysis.findings.size(); ++index) {
    const std::vector<size_t>& groups = analysis.findings[index].standing.groups;
    if (std::find(groups.begin(), groups.end(), group) != groups.end()) ranks.push_back(index + 1);
  }
  return ranks;
}

bool ran_under_plan(const AnalyzedRun& run) {
  return std::ranges::any_of(run.watches, [](const Watch& watch) { return watch.planned; });
}

size_t count_passing_under_plan(const Runs& runs, const format::BuildId& build) {
  return static_cast<size_t>(std::ranges::count_if(runs.passing, [&](const auto& run) {
    return run->build_id == build && ran_under_plan(*run);
  }));
}

}  // namespace ptmon::localizer
