// The finding that `ptmon isolate` has left in a dump.
#pragma once

#include "localizer/evidence/finding.h"

namespace ptmon::localizer {

inline constexpr std::string_view kSuppressionMethod = "suppression";

// Nothing for another dump. Where a hunt has confirmed the bug, it is that finding with a word
// more.
std::optional<Finding> find_isolated(const Catalog& catalog, const AnalyzedRun& failed);

}  // namespace ptmon::localizer
