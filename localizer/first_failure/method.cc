#include "localizer/first_failure/method.h"

#include <fmt/format.h>

#include <algorithm>

#include "localizer/first_failure/patterns.h"
#include "localizer/first_failure/story.h"

namespace ptmon::localizer {
namespace {

using first_failure::Story;
using first_failure::Suspect;

constexpr size_t kMostFindings = 3;

// In points behind the best.
constexpr int kTie = 3;
constexpr int kAlternative = 12;
constexpr int kSameEncounter = 36;

}  // namespace

std::vector<Finding> find_from_first_failure(const Catalog& catalog, const Timeline& failed,
                                             first_failure::HealthyRuns healthy) {
  if (!failed.failure) return {};
  const decoder::Failure& failure = *failed.failure;
  const first_failure::AccessOrder order(failed);
  std::vector<Suspect> suspects = match_patterns(failed, failure, order);
  // Inside the standard library, with no line of the program's above, nothing could be mended.
  std::erase_if(suspects, [&](const Suspect& suspect) {
    return !catalog.site(suspect.read->access.site).is_user_code ||
           !catalog.site(suspect.write->site).is_user_code;
  });
  for (Suspect& suspect : suspects) weigh(catalog, order, healthy, suspect);
  std::stable_sort(suspects.begin(), suspects.end(),
                   [](const Suspect& a, const Suspect& b) { return a.score > b.score; });

  std::vector<Story> stories;
  for (const Suspect& suspect : suspects) {
    const int behind = suspects[0].score - suspect.score;
    if (suspect.score < first_failure::kLeastScore || behind > kSameEncounter) break;
    const bool is_told = std::any_of(stories.begin(), stories.end(),
                                     [&](Story& story) { return story.absorb(suspect); });
    if (!is_told && behind <= kAlternative && stories.size() < kMostFindings)
      stories.emplace_back(catalog, failed, failure, order, suspect);
  }
  std::vector<Finding> findings;
  for (Story& story : stories) {
    Finding& finding = findings.emplace_back(story.finish());
    finding.is_tied = stories.size() > 1 &&
                      stories[0].score() - std::min(story.score(), stories[1].score()) <= kTie;
    if (const auto& gaps = failure.inference.threads_with_gaps;
        std::any_of(finding.accesses.begin(), finding.accesses.end(), [&](const Access& access) {
          return std::find(gaps.begin(), gaps.end(), access.thread) != gaps.end();
        }))
      finding.reasons.emplace_back("Part of what these threads ran could not be reconstructed.");
  }
  return findings;
}

std::string why_no_race(const Catalog& catalog, const Timeline& failed) {
  constexpr size_t kMostNames = 3;
  if (!failed.failure) return "";
  if (failed.failure->proof || failed.failure->isolation)
    return "This method does not explain it. Without --method, the dump's own finding is shown.";
  if (failed.is_hunted) return "A hunt met this failure, but confirmed no order as its cause.";
  const decoder::Inference& inference = failed.failure->inference;
  std::vector<std::string> names;
  bool has_other_writer = false;
  for (const decoder::FeedingVariable& variable : inference.variables) {
    if (names.size() < kMostNames) names.push_back(catalog.location_name(variable.location));
    has_other_writer |= std::any_of(
        variable.writes.begin(), variable.writes.end(),
        [&](const auto& write) { return write.thread != variable.reads[0].access.thread; });
  }
  if (names.empty())
    return "No read of shared memory was found to feed the failure, so it may not be a race.";
  const std::string fed = fmt::format("{}{}", fmt::join(names, ", "),
                                      inference.variables.size() > kMostNames ? " and others" : "");
  const std::string_view caveat = inference.threads_with_gaps.empty()
                                      ? ""
                                      : " Part of what the threads ran could not be reconstructed.";
  if (!has_other_writer)
    return fmt::format(
        "The evidence shows no second thread: none wrote, or was about to write, what fed the "
        "failure ({}). It looks like an ordinary bug.{}",
        fed, caveat);
  return fmt::format(
      "Other threads write what fed the failure ({}), but no order of their writes explains it "
      "well. It may be an ordinary bug.{}",
      fed, caveat);
}

}  // namespace ptmon::localizer
