// The finding that `ptmon isolate` has left in a dump.
#pragma once

#include "localizer/evidence/accesses.h"

namespace ptmon::localizer {

// If a hunt has also confirmed the bug, this is that finding, with the isolation added to it.
std::optional<Finding> find_isolated(const Catalog& catalog, const AnalyzedRun& failed);

}  // namespace ptmon::localizer
