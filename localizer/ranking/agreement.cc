#include "localizer/ranking/agreement.h"

#include <algorithm>

#include "localizer/ranking/ranking.h"

namespace ptmon::localizer {
namespace {

constexpr size_t kFewestRunsToStandAlone = 3;

// A pattern that passing runs have nearly as often is no vote for anything.
bool is_discriminating(const Finding& finding) {
  return finding.statistics.support && finding.statistics.support->lead() > 0.5;
}

size_t count_agreeing(const Catalog& catalog, const Rankings& rankings, Finding& finding) {
  size_t count = 0;
  for (const std::vector<Finding>& ranking : rankings) {
    const auto same = std::ranges::find_if(ranking, [&](const Finding& other) {
      return (&other == ranking.data() || other.standing.is_tied) && is_discriminating(other) &&
             agree(catalog, finding, other);
    });
    if (same == ranking.end()) continue;
    ++count;
    add_methods(finding, *same);
    if (!finding.statistics.support) finding.statistics.support = same->statistics.support;
    if (same->statistics.position) {
      finding.statistics.position = same->statistics.position;
      finding.statistics.invariants = same->statistics.invariants;
    }
  }
  return count;
}

}  // namespace

void mark_ties(std::vector<Finding>& ranking) {
  const auto is_first = [&](const Finding& finding) {
    return finding.statistics.score == ranking[0].statistics.score;
  };
  if (ranking.size() < 2 || !is_first(ranking[1])) return;
  for (Finding& finding : ranking) finding.standing.is_tied = is_first(finding);
}

void count_votes(const Catalog& catalog, const Rankings& rankings, std::vector<Finding>& findings) {
  std::vector<size_t> votes;
  votes.reserve(findings.size());
  for (Finding& finding : findings) votes.push_back(count_agreeing(catalog, rankings, finding));
  const auto class_of = [](const Finding& finding) {
    return std::pair(finding.evidence, finding.is_in_slice());
  };
  for (size_t next = 1; next < findings.size(); ++next) {
    for (size_t at = next; at > 0 && votes[at] > votes[at - 1] &&
                           class_of(findings[at]) == class_of(findings[at - 1]);
         --at) {
      std::swap(findings[at], findings[at - 1]);
      std::swap(votes[at], votes[at - 1]);
    }
  }
  if (findings.size() > 1 && votes[0] > votes[1]) {
    for (Finding& finding : findings) finding.standing.is_tied = false;
  }
}

void adopt_clear_winner(const Rankings& rankings, std::vector<Finding>& findings) {
  for (const std::vector<Finding>& ranking : rankings) {
    if (!findings.empty() || ranking.empty()) continue;
    const Finding& best = ranking[0];
    if (best.statistics.support && best.statistics.support->passing == 0 && best.is_in_slice() &&
        std::min(best.statistics.support->failing, best.statistics.support->of_passing) >=
            kFewestRunsToStandAlone) {
      findings.push_back(best);
    }
  }
}

}  // namespace ptmon::localizer
