#pragma once

#include <set>
#include <string>
#include <vector>

#include "localizer/evidence/accesses.h"

namespace ptmon::localizer {

// Failures of one build, with one symptom at one line, reached by the same calls.
struct Group {
  std::vector<size_t> failures;  // oldest first
};

// Equal for the failures of one group. The outline of a run is enough for it.
using Signature = std::pair<std::set<format::BuildId>, std::vector<std::string>>;
Signature signature_of(const Catalog& catalog, const AnalyzedRun& run);

// The largest first, and of equal ones the latest.
std::vector<Group> group_failures(const Catalog& catalog, const std::vector<AnalyzedRun>& failed);

}  // namespace ptmon::localizer
