// One finding for each bug, the best supported first.
#pragma once

#include <vector>

#include "localizer/finding.h"

namespace ptmon::localizer {

// For one failure, in each method's own order. Where something explains the failure, orders that
// merely differ from passing runs are dropped.
std::vector<Finding> merge_within_failure(std::vector<Finding> findings);

// Each inner list is one failure's, merged as above.
std::vector<Finding> rank_across_failures(const Catalog& catalog,
                                          std::vector<std::vector<Finding>> by_failure);

}  // namespace ptmon::localizer
