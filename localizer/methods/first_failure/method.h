// The first-failure method: a finding from one failed dump, in which nothing need have been
// watched.
#pragma once

#include "localizer/methods/first_failure/weigh.h"

namespace ptmon::localizer {

// Those that meet the rules of evidence, the likeliest first, and then a few that have shortfalls.
// `healthy` are runs of the same build.
std::vector<Finding> find_from_first_failure(const Catalog& catalog, const AnalyzedRun& failed,
                                             first_failure::HealthyRuns healthy);

}  // namespace ptmon::localizer
