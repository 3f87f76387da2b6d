#pragma once

#include <vector>

#include "localizer/evidence/accesses.h"
#include "localizer/methods/access_pairs/comparison.h"

namespace ptmon::localizer {

// Compares a failed run with passing runs of the same build. The likeliest cause comes first.
std::vector<Finding> find_by_access_pairs(const AnalyzedRun& failed, const PassingRuns& passing);

}  // namespace ptmon::localizer
