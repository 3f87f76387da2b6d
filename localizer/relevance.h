#pragma once

#include <vector>

#include "localizer/finding.h"

namespace ptmon::localizer {

// For each object of a failed run. In a short run almost any racy counter has an order that no
// passing run had, so what matters is whether the failure depended on it.
std::vector<Relevance> relevance_of_objects(const Timeline& failed);

}  // namespace ptmon::localizer
