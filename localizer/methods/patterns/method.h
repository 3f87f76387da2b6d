// Pattern mining, after Tabaei Befrouei, Wang and Weissenbacher. It knows no kind of bug: it names
// the dependences that failing runs have and passing ones lack.
#pragma once

#include "localizer/runs/dataset.h"

namespace ptmon::localizer {

// The best first.
std::vector<Finding> find_by_patterns(const Catalog& catalog, const Dataset& dataset);

}  // namespace ptmon::localizer
