// What the dump shows of a suspect's accesses, in the terms that the rules of evidence ask for.
#pragma once

#include "localizer/methods/first_failure/suspect.h"

namespace ptmon::localizer::first_failure {

// One for each of the suspect's accesses, in their order.
std::vector<Access> accesses_of(const Catalog& catalog, const AnalyzedRun& run,
                                const Failure& failure, const Suspect& suspect);

}  // namespace ptmon::localizer::first_failure
