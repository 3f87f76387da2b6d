#include "localizer/localize.h"

#include <algorithm>

#include "common/error.h"
#include "common/parallel.h"
#include "localizer/evidence/circumstances.h"
#include "localizer/evidence/rules.h"
#include "localizer/methods/access_pairs/method.h"
#include "localizer/methods/first_failure/method.h"
#include "localizer/methods/methods.h"
#include "localizer/methods/provenance/method.h"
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

// `earlier` are the inferred findings of the failures that ran without probes.
std::vector<Finding> explain(const Catalog& catalog, const Runs& runs, const AnalyzedRun& failed,
                             std::span<const Finding> earlier, Methods methods,
                             std::vector<Finding>& suspects, const DecisionLog& log) {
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
  // A hot variable's trail holds only a passing run's last moments, and those lack nearly any
  // order.
  for (Finding& finding : recorded) {
    if (failed.probes.was_armed && finding.passing.were_sampled && finding.passing.witnesses > 0)
      finding.shortfalls = {Shortfall::kNoExplanation};
  }
  if (methods == Methods::kAccessPairs)
    return merge_within_failure(gate.pass(std::move(recorded)), log);
  std::ranges::move(find_lifetime_errors(catalog, failed), std::back_inserter(recorded));
  if (auto late = methods == Methods::kAll ? find_late_write(failed) : std::nullopt)
    recorded.push_back(std::move(*late));
  const size_t earlier_suspects = suspects.size();
  std::vector<Finding> inferred = gate.pass(find_from_first_failure(catalog, failed, peers, log));
  std::vector<Finding> guesses = inferred;
  guesses.insert(guesses.end(), suspects.begin() + static_cast<ptrdiff_t>(earlier_suspects),
                 suspects.end());
  recorded = gate.pass(std::move(recorded));
  if (methods == Methods::kAll) {
    for (const Finding& guess : guesses) {
      if (!recorded.empty()) break;
      if (auto observed = as_observed(catalog, failed, guess, peers))
        recorded = gate.pass({std::move(*observed)});
    }
    guesses.insert(guesses.end(), earlier.begin(), earlier.end());
    add_logged(catalog, gate.pass(find_by_provenance(catalog, failed, guesses)), recorded, log);
  }
  std::vector<Finding> findings =
      merge_inferred(catalog, merge_within_failure(std::move(recorded), log), std::move(inferred),
                     failed.cost.planned_locations > 0 || failed.probes.was_armed, log);
  if (findings.empty() && methods == Methods::kAll) {
    const size_t others = suspects.size();
    gate.pass(find_unlocked_pairs(failed));
    // These were recorded, so they go before the guesses.
    std::rotate(suspects.begin(), suspects.begin() + static_cast<ptrdiff_t>(others),
                suspects.end());
  }
  return findings;
}

// Before any failure, a plan's probes show which accesses have no common lock.
std::vector<Finding> suspects_without_failure(const Catalog& catalog, const Runs& runs,
                                              const DecisionLog& log) {
  std::vector<std::vector<Finding>> by_run(runs.passing.size());
  Group all;
  for (size_t run = 0; run < by_run.size(); ++run) {
    Gate(catalog, *runs.passing[run], by_run[run], log)
        .pass(find_unlocked_pairs(*runs.passing[run]));
    all.failures.push_back(run);
  }
  std::vector<Finding> suspects = rank_suspects(catalog, std::move(by_run), {all}, {}, log);
  for (Finding& suspect : suspects) suspect.standing = {.failures = 0, .groups = {}};
  return suspects;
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

// The failures without probes go first, since a plan is made to observe what they suggest.
void explain_failures(const Catalog& catalog, const Runs& runs, const Progress& progress,
                      Analysis& analysis) {
  Stage stage(progress, "explaining failures", runs.examined_failures());
  std::vector<Finding> earlier;
  for (const bool with_probes : {false, true}) {
    for_each_index(runs.failed.size(), [&](size_t index) {
      const AnalyzedRun& failed = runs.failed[index];
      if (failed.is_outline || failed.probes.was_armed != with_probes) return;
      std::vector<Finding> suspects;
      try {
        analysis.by_failure[index] =
            explain(catalog, runs, failed, earlier, analysis.methods, suspects, analysis.log);
        analysis.suspects_by_failure[index] = std::move(suspects);
      } catch (const InternalError& error) {
        analysis.errors[index] = failed.dump + ": " + error.what();
      }
      stage.count_one();
    });
    for (const std::vector<Finding>& findings : analysis.by_failure) {
      if (!findings.empty() && findings[0].evidence == Evidence::kInferred)
        earlier.push_back(findings[0]);
    }
  }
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
  if (!is_statistical(methods)) explain_failures(catalog, runs, progress, analysis);
  if (methods == Methods::kAll || is_statistical(methods))
    compare_groups(catalog, runs, progress, analysis);
  if (!is_statistical(methods))
    analysis.findings =
        rank_across_failures(catalog, analysis.by_failure, analysis.groups, analysis.log);
  analysis.suspects = rank_suspects(catalog, analysis.suspects_by_failure, analysis.groups,
                                    analysis.findings, analysis.log);
  if (runs.failed.empty() && methods == Methods::kAll)
    analysis.suspects = suspects_without_failure(catalog, runs, analysis.log);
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
