#pragma once

#include <optional>

#include "localizer/evidence/accesses.h"

namespace ptmon::localizer {

// The bug that a hunt proved with this run.
std::optional<Finding> find_confirmed(const AnalyzedRun& failed);

}  // namespace ptmon::localizer
