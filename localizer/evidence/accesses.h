// Turns what a run recorded, or what was inferred about it, into the accesses of a finding.
#pragma once

#include <map>
#include <vector>
#include "common/model/analyzed_run.h"
#include "common/model/finding.h"

namespace ptmon::localizer {

// An access that a thread has made so many times is a routine of the program.
inline constexpr uint32_t kRoutine = 4;

Access access_of(const AnalyzedRun& run, const Event& event);
Access access_of(const Proof::ForcedOp& step);
Access access_of(const InferredAccess& access, LocationId location);

// For each object of a failed run. In a short run almost any racy counter has an order that no
// passing run had, so what matters is whether the failure depended on it.
std::vector<Relevance> relevance_of_objects(const AnalyzedRun& failed);

// The closest that any object of the location comes in the run.
std::map<LocationId, Relevance> relevance_of_locations(const AnalyzedRun& failed);

Relevance relevance_of(const std::map<LocationId, Relevance>& known, LocationId location);

}  // namespace ptmon::localizer
