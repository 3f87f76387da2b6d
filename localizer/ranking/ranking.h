// Merges and ranks what the methods propose, so that each bug is reported once and the one with the
// best evidence comes first. Findings are merged within each failure, and then across failures.
#pragma once

#include <vector>

#include "localizer/evidence/decision_log.h"
#include "localizer/runs/groups.h"

namespace ptmon::localizer {

// Two findings agree if they have accesses of two threads in common. A confirmed finding may be of
// another build, since a hunt often runs another build of the same source than production does.
bool agree(const Catalog& catalog, const Finding& a, const Finding& b);

void add_methods(Finding& kept, const Finding& other);

// Takes one failure's findings, each method's in its own order. If one of them is in the failure's
// slice, then orders that merely differ from passing runs are dropped.
std::vector<Finding> merge_within_failure(std::vector<Finding> findings,
                                          const DecisionLog& log = {});

// Adds the provenance method's finding, if it has one, to the other recorded findings of a failure.
// It replaces them, unless a comparison with whole passing runs has led to the same accesses.
void add_logged(const Catalog& catalog, std::vector<Finding> logged, std::vector<Finding>& recorded,
                const DecisionLog& log = {});

// Adds the first-failure method's findings to those of the other methods. One failure has one
// cause, so a recorded finding replaces the inferred ones. The exception is a recorded double free,
// which is only a symptom: without a plan it becomes the end of the inferred finding.
std::vector<Finding> merge_inferred(const Catalog& catalog, std::vector<Finding> others,
                                    std::vector<Finding> inferred, bool had_plan,
                                    const DecisionLog& log = {});

// Each inner list is one failure's, merged as above. Where a failure was observed, the guesses
// about the others of its group are dropped.
std::vector<Finding> rank_across_failures(const Catalog& catalog,
                                          std::vector<std::vector<Finding>> by_failure,
                                          const std::vector<Group>& groups,
                                          const DecisionLog& log = {});

// Returns the best few suspects of each group, without those that are the same bug as a finding.
std::vector<Finding> rank_suspects(const Catalog& catalog,
                                   std::vector<std::vector<Finding>> by_failure,
                                   const std::vector<Group>& groups,
                                   const std::vector<Finding>& findings,
                                   const DecisionLog& log = {});

}  // namespace ptmon::localizer
