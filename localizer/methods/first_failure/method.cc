#include "localizer/methods/first_failure/method.h"

#include <algorithm>

#include "localizer/evidence/rules.h"
#include "localizer/methods/first_failure/deviations.h"
#include "localizer/methods/first_failure/patterns.h"
#include "localizer/methods/first_failure/story.h"
#include "localizer/methods/first_failure/testimony.h"

namespace ptmon::localizer {
namespace {

using first_failure::Story;
using first_failure::Suspect;

constexpr size_t kMostStories = 3;

// In points behind the best.
constexpr int kTie = 3;
constexpr int kAlternative = 12;
constexpr int kSameEncounter = 36;

// A thread that has fetched an object without the lock of its container may then read that object
// while it is being torn down. That second read is only a result of the first.
void drop_consequences(std::vector<Suspect>& suspects) {
  const auto is_unguarded_read = [](const Suspect& suspect, bool is_tied) {
    return suspect.pattern == first_failure::Pattern::kUnguardedRead &&
           suspect.shortfalls.empty() && suspect.variable->discipline->is_tied == is_tied;
  };
  const auto cause = std::ranges::find_if(
      suspects, [&](const Suspect& suspect) { return is_unguarded_read(suspect, true); });
  if (cause == suspects.end()) return;
  const InferredAccess& fetch = cause->read->access;
  std::erase_if(suspects, [&](const Suspect& suspect) {
    return is_unguarded_read(suspect, false) &&
           first_failure::precedes(fetch, suspect.read->access);
  });
}

// The suspects are sorted, the best first.
std::vector<Finding> tell(const Catalog& catalog, const AnalyzedRun& failed, const Failure& failure,
                          const first_failure::AccessOrder& order,
                          std::span<const Suspect> suspects) {
  std::vector<Story> stories;
  for (const Suspect& suspect : suspects) {
    const int behind = suspects[0].score - suspect.score;
    if (behind > kSameEncounter) break;
    const bool is_told =
        std::ranges::any_of(stories, [&](Story& story) { return story.absorb(suspect); });
    if (!is_told && behind <= kAlternative && stories.size() < kMostStories)
      stories.emplace_back(catalog, failed, failure, order, suspect);
  }
  std::vector<Finding> findings;
  for (Story& story : stories) {
    Finding& finding = findings.emplace_back(story.finish());
    finding.is_tied = finding.shortfalls.empty() && stories.size() > 1 &&
                      stories[0].score() - std::min(story.score(), stories[1].score()) <= kTie;
  }
  return findings;
}

}  // namespace

std::vector<Finding> find_from_first_failure(const Catalog& catalog, const AnalyzedRun& failed,
                                             first_failure::HealthyRuns healthy) {
  if (!failed.failure) return {};
  const Failure& failure = *failed.failure;
  const first_failure::AccessOrder order(failed);
  std::vector<Suspect> suspects = match_deviations(catalog, failed, failure, order);
  std::ranges::move(match_patterns(failed, failure, order), std::back_inserter(suspects));
  // Inside the standard library, with no line of the program's above, nothing could be mended.
  std::erase_if(suspects, [&](const Suspect& suspect) {
    return !catalog.site(suspect.read->access.site).is_user_code ||
           !catalog.site(suspect.write->site).is_user_code;
  });
  const Rules rules(failed);
  for (Suspect& suspect : suspects) {
    weigh(catalog, order, healthy, suspect);
    Finding alone;
    alone.evidence = Evidence::kInferred;
    alone.accesses = suspect.testimony = accesses_of(catalog, failed, failure, suspect);
    suspect.shortfalls = rules.check(alone);
  }
  std::erase_if(suspects, [](const Suspect& suspect) {
    return suspect.shortfalls == std::vector{Shortfall::kImpossibleOrder};
  });
  drop_consequences(suspects);
  std::ranges::stable_sort(suspects, {}, [](const Suspect& suspect) {
    // Of two reads that lack their lock, the later may be only a result of the earlier.
    return std::tuple(!suspect.shortfalls.empty(), -suspect.score,
                      suspect.is_deviation() ? suspect.read->access.order : 0);
  });
  const auto short_of_rules = std::ranges::find_if(
      suspects, [](const Suspect& suspect) { return !suspect.shortfalls.empty(); });
  std::vector<Finding> findings =
      tell(catalog, failed, failure, order, {suspects.begin(), short_of_rules});
  std::ranges::move(tell(catalog, failed, failure, order, {short_of_rules, suspects.end()}),
                    std::back_inserter(findings));
  return findings;
}

}  // namespace ptmon::localizer
