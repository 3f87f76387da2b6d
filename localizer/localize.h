#pragma once

#include <vector>

#include "localizer/evidence/finding.h"
#include "localizer/runs/groups.h"
#include "localizer/runs/runs.h"

namespace ptmon::localizer {

// Falcon is a baseline, and no part of kAll.
enum class Methods { kAll, kAccessPairs, kFirstFailure, kFalcon, kPatterns, kInvariants };

struct Analysis {
  std::vector<Finding> findings;                 // ranked
  std::vector<std::vector<Finding>> by_failure;  // in the order of Runs::failed
  // The same for what falls short of the rules of evidence.
  std::vector<Finding> suspects;
  std::vector<std::vector<Finding>> suspects_by_failure;
  std::vector<Group> groups;
  Methods methods = Methods::kAll;
};

// A failed run is compared only with passing runs of its own build, and a hunt's only with a
// hunt's.
Analysis localize(const Catalog& catalog, const Runs& runs, Methods methods = Methods::kAll,
                  const Progress& progress = {});

// From 1.
std::vector<size_t> ranks_of_group(const Analysis& analysis, size_t group);

bool ran_under_plan(const AnalyzedRun& run);
size_t count_passing_under_plan(const Runs& runs, const format::BuildId& build);

}  // namespace ptmon::localizer
