// What the statistical methods add to the findings of one failure. Each ranking is one method's
// findings, the best first, of which only those in first place count.
#pragma once

#include <vector>

#include "localizer/evidence/accesses.h"

namespace ptmon::localizer {

using Rankings = std::vector<std::vector<Finding>>;

// Marks those that share the first place.
void mark_ties(std::vector<Finding>& ranking);

// A finding that a ranking agrees with gets its method and its details. It then passes the others
// of the same evidence that fewer agree with.
void count_votes(const Catalog& catalog, const Rankings& rankings, std::vector<Finding>& findings);

// Where no other method has found anything, a ranking stands alone if it leaves little doubt.
void adopt_clear_winner(const Rankings& rankings, std::vector<Finding>& findings);

}  // namespace ptmon::localizer
