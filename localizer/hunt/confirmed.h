#pragma once

#include <optional>

#include "localizer/finding.h"

namespace ptmon::localizer {

// The bug that a hunt proved with this run.
std::optional<Finding> find_confirmed(const Catalog& catalog, const Timeline& failed);

}  // namespace ptmon::localizer
