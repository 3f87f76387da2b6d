#pragma once

#include <optional>

#include "localizer/evidence/finding.h"

namespace ptmon::localizer {

// The bug that a hunt proved with this run.
std::optional<Finding> find_confirmed(const Catalog& catalog, const AnalyzedRun& failed);

}  // namespace ptmon::localizer
