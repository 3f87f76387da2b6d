#pragma once

#include <string_view>
#include <vector>

#include "localizer/evidence/finding.h"
#include "localizer/methods/access_pairs/comparison.h"

namespace ptmon::localizer {

inline constexpr std::string_view kAccessPairsMethod = "access-pairs";

// Compares a failed run with passing runs of the same build. The likeliest cause comes first.
std::vector<Finding> find_by_access_pairs(const Catalog& catalog, const AnalyzedRun& failed,
                                          const PassingRuns& passing);

}  // namespace ptmon::localizer
