#pragma once

#include <memory>
#include <span>

#include "localizer/methods/first_failure/candidate.h"

namespace ptmon::localizer::first_failure {

// Below this, an interleaving is too remote from the failure to explain it.
inline constexpr int kLeastScore = 15;

using HealthyRuns = std::span<const std::shared_ptr<const AnalyzedRun>>;

// Scores a candidate: each clue adds or takes away points. The score orders the candidates of one
// failure. Whether a candidate is a finding at all is for the rules of evidence to say.
void score(const AccessOrder& order, HealthyRuns healthy, Candidate& candidate);

// Works out the facts about a candidate that the rules of evidence ask for: whether its read
// explains the failure, what shows that the other thread's access ran, and whether both accesses
// were to one object.
// Sets the candidate's assessed accesses and its judgements. It needs the candidate's score.
void assess(const Catalog& catalog, const AnalyzedRun& run, Candidate& candidate);

}  // namespace ptmon::localizer::first_failure
