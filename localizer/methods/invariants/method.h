// Program invariants, after Wang, Ding, Gui and Liu. It names the functions in which something that
// holds in every reference run stops holding.
#pragma once

#include "localizer/runs/dataset.h"

namespace ptmon::localizer {

// The most suspicious first. Without a reference of its own, the dataset's passing runs are that.
std::vector<Finding> find_by_invariants(const Catalog& catalog, const Dataset& dataset);

}  // namespace ptmon::localizer
