// How well the evidence supports a suspect, in points, each with its reason in words.
#pragma once

#include <memory>
#include <span>

#include "localizer/methods/first_failure/suspect.h"

namespace ptmon::localizer::first_failure {

// Below this, an interleaving is too remote from the failure to explain it.
inline constexpr int kLeastScore = 15;

using HealthyRuns = std::span<const std::shared_ptr<const AnalyzedRun>>;

void weigh(const Catalog& catalog, const AccessOrder& order, HealthyRuns healthy, Suspect& suspect);

}  // namespace ptmon::localizer::first_failure
