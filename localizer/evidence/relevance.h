#pragma once

#include <map>
#include <vector>

#include "localizer/evidence/accesses.h"

namespace ptmon::localizer {

// For each object of a failed run. In a short run almost any racy counter has an order that no
// passing run had, so what matters is whether the failure depended on it.
std::vector<Relevance> relevance_of_objects(const AnalyzedRun& failed);

// The closest that any object of the location comes in the run.
std::map<LocationId, Relevance> relevance_of_locations(const AnalyzedRun& failed);

Relevance relevance_of(const std::map<LocationId, Relevance>& known, LocationId location);

}  // namespace ptmon::localizer
