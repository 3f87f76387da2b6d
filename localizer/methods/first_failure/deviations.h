// The candidates that come from deviations from the code's own habits. They need no ring to have
// seen the other thread: an access that lacks its field's lock, a check and a use in two critical
// sections, and a value that has changed under a thread which had just checked it.
#pragma once

#include "localizer/methods/first_failure/candidate.h"

namespace ptmon::localizer::first_failure {

// They have no scores yet.
std::vector<Candidate> match_deviations(const Catalog& catalog, const AnalyzedRun& run,
                                        const AccessOrder& order);

}  // namespace ptmon::localizer::first_failure
