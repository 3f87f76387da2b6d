#pragma once

#include <vector>

#include "localizer/evidence/accesses.h"

namespace ptmon::localizer {

// A block that one thread freed, and that the failing thread then used or freed again. It needs no
// passing run, but only counts where the rings show that nobody was given the block in between.
std::vector<Finding> find_lifetime_errors(const Catalog& catalog, const AnalyzedRun& failed);

}  // namespace ptmon::localizer
