#include "localizer/ranking/agreement.h"

#include <algorithm>

#include "localizer/ranking/ranking.h"

namespace ptmon::localizer {
namespace {

constexpr size_t kFewestRunsToStandAlone = 3;

// A pattern that passing runs have nearly as often is no voice for anything.
bool is_telling(const Finding& finding) { return finding.support && finding.support->lead() > 0.5; }

size_t count_agreeing(const Catalog& catalog, const Opinions& opinions, Finding& finding) {
  size_t count = 0;
  for (const std::vector<Finding>& opinion : opinions) {
    const auto same = std::find_if(opinion.begin(), opinion.end(), [&](const Finding& other) {
      return (&other == opinion.data() || other.is_tied) && is_telling(other) &&
             agree(catalog, finding, other);
    });
    if (same == opinion.end()) continue;
    ++count;
    add_methods(finding, *same);
    if (!finding.support) finding.support = same->support;
    if (same->position) {
      finding.position = same->position;
      finding.invariants = same->invariants;
    }
  }
  return count;
}

}  // namespace

void mark_ties(std::vector<Finding>& opinion) {
  const auto is_first = [&](const Finding& finding) { return finding.score == opinion[0].score; };
  if (opinion.size() < 2 || !is_first(opinion[1])) return;
  for (Finding& finding : opinion) finding.is_tied = is_first(finding);
}

void weigh_agreement(const Catalog& catalog, const Opinions& opinions,
                     std::vector<Finding>& findings) {
  std::vector<size_t> voices;
  voices.reserve(findings.size());
  for (Finding& finding : findings) voices.push_back(count_agreeing(catalog, opinions, finding));
  const auto standing = [](const Finding& finding) {
    return std::pair(finding.evidence, finding.relevance <= Relevance::kFeeds);
  };
  for (size_t next = 1; next < findings.size(); ++next) {
    for (size_t at = next; at > 0 && voices[at] > voices[at - 1] &&
                           standing(findings[at]) == standing(findings[at - 1]);
         --at) {
      std::swap(findings[at], findings[at - 1]);
      std::swap(voices[at], voices[at - 1]);
    }
  }
  if (findings.size() > 1 && voices[0] > voices[1]) {
    for (Finding& finding : findings) finding.is_tied = false;
  }
}

void fill_silence(const Opinions& opinions, std::vector<Finding>& findings) {
  for (const std::vector<Finding>& opinion : opinions) {
    if (!findings.empty() || opinion.empty()) continue;
    const Finding& best = opinion[0];
    if (best.support && best.support->passing == 0 && best.relevance <= Relevance::kFeeds &&
        std::min(best.support->failing, best.support->of_passing) >= kFewestRunsToStandAlone) {
      findings.push_back(best);
    }
  }
}

}  // namespace ptmon::localizer
