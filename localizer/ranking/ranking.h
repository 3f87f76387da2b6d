// One finding for each bug, the best supported first.
#pragma once

#include <vector>

#include "localizer/runs/groups.h"

namespace ptmon::localizer {

// They have a pair of accesses in common, by two threads. A hunt often runs another build of the
// same source than production does.
bool agree(const Catalog& catalog, const Finding& a, const Finding& b);

void add_methods(Finding& kept, const Finding& other);

// For one failure, in each method's own order. Where something explains the failure, orders that
// merely differ from passing runs are dropped.
std::vector<Finding> merge_within_failure(std::vector<Finding> findings);

// Adds the first-failure method's findings to those of the other methods. One failure has one
// cause, so what was recorded is the whole answer, unless it is only a symptom. Under a plan it
// stays as it was recorded even then.
std::vector<Finding> merge_inferred(const Catalog& catalog, std::vector<Finding> others,
                                    std::vector<Finding> inferred, bool had_plan);

// Each inner list is one failure's, merged as above. Where a failure was observed, the guesses
// about the others of its group are dropped.
std::vector<Finding> rank_across_failures(const Catalog& catalog,
                                          std::vector<std::vector<Finding>> by_failure,
                                          const std::vector<Group>& groups);

// The best few, without those that a finding has made needless.
std::vector<Finding> rank_suspects(const Catalog& catalog,
                                   std::vector<std::vector<Finding>> by_failure,
                                   const std::vector<Group>& groups,
                                   const std::vector<Finding>& findings);

}  // namespace ptmon::localizer
