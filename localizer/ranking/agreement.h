// What the statistical methods add to the findings of one failure. Each opinion is one method's
// findings, the best first, of which only those in first place count.
#pragma once

#include <vector>

#include "localizer/evidence/finding.h"

namespace ptmon::localizer {

using Opinions = std::vector<std::vector<Finding>>;

// Marks those that share the first place.
void mark_ties(std::vector<Finding>& opinion);

// A finding that an opinion agrees with gets its method and its details. It then passes the others
// of the same evidence that fewer agree with.
void weigh_agreement(const Catalog& catalog, const Opinions& opinions,
                     std::vector<Finding>& findings);

// Where no other method has found anything, an opinion stands alone if it leaves little doubt.
void fill_silence(const Opinions& opinions, std::vector<Finding>& findings);

}  // namespace ptmon::localizer
