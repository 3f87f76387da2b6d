#pragma once

#include <optional>

#include "localizer/evidence/accesses.h"

namespace ptmon::localizer {

// A retry that passes after a write has shown both orders of one pair: the read before the write
// fails, and after it passes.
std::optional<Finding> find_late_write(const AnalyzedRun& failed);

}  // namespace ptmon::localizer
