// Turns what a run recorded, or what was inferred about it, into the accesses of a finding.
#pragma once

#include "common/model/analyzed_run.h"
#include "common/model/finding.h"

namespace ptmon::localizer {

// An access that a thread has made so many times is a routine of the program.
inline constexpr uint32_t kRoutine = 4;

Access access_of(const AnalyzedRun& run, const Event& event);
Access access_of(const Proof::ForcedOp& step);
Access access_of(const InferredAccess& access, LocationId location);

}  // namespace ptmon::localizer
