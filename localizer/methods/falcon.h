// Falcon, after Park, Vuduc and Harrold: the statistical baseline for the other methods. It sees
// only accesses that ran, to one variable at a time.
#pragma once

#include "localizer/runs/dataset.h"

namespace ptmon::localizer {

// By suspiciousness, the Jaccard index of a pattern's runs and the failing ones.
std::vector<Finding> find_by_falcon(const Dataset& dataset);

}  // namespace ptmon::localizer
