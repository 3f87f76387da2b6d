#pragma once

#include <optional>

#include "localizer/evidence/accesses.h"

namespace ptmon::localizer {

// The lock cycle that the monitor found, with the place where each lock was taken.
std::optional<Finding> find_deadlock(const AnalyzedRun& failed);

}  // namespace ptmon::localizer
