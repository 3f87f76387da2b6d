#include "localizer/localize.h"

#include <algorithm>

#include "localizer/access_pairs/method.h"
#include "localizer/ranking.h"
#include "localizer/recovery/late_write.h"
#include "localizer/rings/deadlock.h"
#include "localizer/rings/lifetime.h"

namespace ptmon::localizer {

Analysis localize(const Catalog& catalog, const Runs& runs, Methods methods) {
  Analysis analysis;
  for (const Timeline& failed : runs.failed) {
    std::vector<Finding> findings;
    if (auto deadlock = methods == Methods::kAll ? find_deadlock(catalog, failed) : std::nullopt) {
      findings.push_back(std::move(*deadlock));
    } else {
      auto peers = runs.passing;
      std::erase_if(peers, [&](const auto& run) { return run->build_id != failed.build_id; });
      findings = find_by_access_pairs(catalog, failed,
                                      {peers.size(), [&](size_t run) { return peers[run]; }});
    }
    if (methods == Methods::kAll) {
      for (Finding& finding : find_lifetime_errors(catalog, failed))
        findings.push_back(std::move(finding));
      if (auto late = find_late_write(catalog, failed)) findings.push_back(std::move(*late));
    }
    analysis.by_failure.push_back(merge_within_failure(std::move(findings)));
  }
  analysis.findings = rank_across_failures(catalog, analysis.by_failure);
  return analysis;
}

bool ran_under_plan(const Timeline& run) {
  return std::any_of(run.watches.begin(), run.watches.end(),
                     [](const decoder::Watch& watch) { return watch.planned; });
}

size_t count_passing_under_plan(const Runs& runs, const format::BuildId& build) {
  return static_cast<size_t>(std::count_if(
      runs.passing.begin(), runs.passing.end(),
      [&](const auto& run) { return run->build_id == build && ran_under_plan(*run); }));
}

}  // namespace ptmon::localizer
