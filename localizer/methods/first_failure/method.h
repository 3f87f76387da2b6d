// The first-failure method makes a finding from one failed dump, in which nothing need have been
// watched. It is the method that most reports come from.
//
// Its input is the run's Inference (see localizer/inference/infer.h): the shared variables in the
// failure's backward slice, each with the reads that led to the failure and the writes that other
// threads made or could have made. It goes through four steps:
//
// 1. Matching. patterns.cc tries each read against each write for the interleavings of the LOCON
//    paper's Table 1, and deviations.cc looks for accesses that break the code's lock discipline.
//    Each match is a Candidate.
// 2. Scoring. scorer.cc gives each candidate points, with a typed reason for each.
// 3. Judging. assessment.cc works out the facts that the rules of evidence ask for, and
//    localizer/evidence/rules.h applies those rules.
// 4. Merging. finding_builder.h joins the best candidate with the others of the same interleaving.
//
// `pt-localize --explain` prints each candidate with the lines here that decided about it.
#pragma once

#include "localizer/evidence/decision_log.h"
#include "localizer/methods/first_failure/judging.h"

namespace ptmon::localizer {

// Returns those that meet the rules of evidence, the likeliest first, and then a few that have
// shortfalls. `healthy` are runs of the same build.
std::vector<Finding> find_from_first_failure(const Catalog& catalog, const AnalyzedRun& failed,
                                             first_failure::HealthyRuns healthy,
                                             const DecisionLog& log = {});

}  // namespace ptmon::localizer
