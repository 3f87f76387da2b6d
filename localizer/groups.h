#pragma once

#include <vector>

#include "localizer/finding.h"

namespace ptmon::localizer {

// Failures of one build, with one symptom at one line, reached by the same calls.
struct Group {
  std::vector<size_t> failures;  // oldest first
};

// The largest first, and of equal ones the latest.
std::vector<Group> group_failures(const Catalog& catalog, const std::vector<Timeline>& failed);

}  // namespace ptmon::localizer
