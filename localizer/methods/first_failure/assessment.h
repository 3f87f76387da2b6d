// Works out the facts about a candidate that the rules of evidence ask for: whether its read
// explains the failure, what shows that the other thread's access ran, and whether both accesses
// were to one object.
#pragma once

#include "localizer/methods/first_failure/candidate.h"

namespace ptmon::localizer::first_failure {

// Sets the candidate's assessed accesses and its judgements. It needs the candidate's score.
void assess(const Catalog& catalog, const AnalyzedRun& run, Candidate& candidate);

}  // namespace ptmon::localizer::first_failure
