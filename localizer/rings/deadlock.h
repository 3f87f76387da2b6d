#pragma once

#include <optional>

#include "localizer/finding.h"

namespace ptmon::localizer {

// The lock cycle that the monitor found, with the place where each lock was taken.
std::optional<Finding> find_deadlock(const Catalog& catalog, const Timeline& failed);

}  // namespace ptmon::localizer
