#pragma once

#include <string_view>
#include <vector>

#include "localizer/access_pairs/comparison.h"
#include "localizer/finding.h"

namespace ptmon::localizer {

inline constexpr std::string_view kAccessPairsMethod = "access-pairs";

// Compares a failed run with passing runs of the same build. The likeliest cause comes first.
std::vector<Finding> find_by_access_pairs(const Catalog& catalog, const Timeline& failed,
                                          const PassingRuns& passing);

}  // namespace ptmon::localizer
