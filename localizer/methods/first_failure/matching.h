#pragma once

#include "localizer/methods/first_failure/candidate.h"

namespace ptmon::localizer::first_failure {

// Every interleaving that the order of the accesses and their values allow, and that the program
// has not arranged on purpose. They have no scores yet.
std::vector<Candidate> match_patterns(const AnalyzedRun& run, const AccessOrder& order);

// The candidates that come from deviations from the code's own habits. They need no ring to have
// seen the other thread: an access that lacks its field's lock, a check and a use in two critical
// sections, and a value that has changed under a thread which had just checked it.
std::vector<Candidate> match_deviations(const Catalog& catalog, const AnalyzedRun& run,
                                        const AccessOrder& order);

// Whether the failure used the value itself, and not merely reached its place or its data by it.
bool is_direct(const SliceVariable& variable, const InferredRead& read);

// The wait on a condition from which a thread has not returned, or null.
const Event* unfinished_wait(const AnalyzedRun& run, ThreadId thread);

// The writer's signal that came too early for that wait of the reader's, or null.
const Event* missed_signal(const AnalyzedRun& run, const InferredAccess& read,
                           const InferredAccess& write);

}  // namespace ptmon::localizer::first_failure
