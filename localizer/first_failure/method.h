// The first-failure method: a finding from one failed dump, in which nothing need have been
// watched.
#pragma once

#include "localizer/first_failure/weigh.h"

namespace ptmon::localizer {

// The likeliest first. `healthy` are runs of the same build.
std::vector<Finding> find_from_first_failure(const Catalog& catalog, const Timeline& failed,
                                             first_failure::HealthyRuns healthy);

// For a failure that has no finding.
std::string why_no_race(const Catalog& catalog, const Timeline& failed);

}  // namespace ptmon::localizer
