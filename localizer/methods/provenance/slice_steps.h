#pragma once

#include "localizer/evidence/accesses.h"

namespace ptmon::localizer::provenance {

// For each of the failing thread's logged accesses, its distance in the backward slice, or nothing
// if the failure does not depend on it. The slice names instructions and call stacks. Of all the
// times that the thread ran one of those, only the last is taken to have fed the failure.
std::vector<std::optional<unsigned>> distances_of_steps(const Catalog& catalog,
                                                        const AnalyzedRun& failed);

}  // namespace ptmon::localizer::provenance
