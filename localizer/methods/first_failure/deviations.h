// The suspects that come from the code's own habits, and need no ring to have seen the other
// thread: an access that lacks its field's lock, a check and a use in two critical sections, and a
// value that has changed under a thread which had just checked it.
#pragma once

#include "localizer/methods/first_failure/suspect.h"

namespace ptmon::localizer::first_failure {

// They have no scores yet.
std::vector<Suspect> match_deviations(const Catalog& catalog, const AnalyzedRun& run,
                                      const Failure& failure, const AccessOrder& order);

}  // namespace ptmon::localizer::first_failure
