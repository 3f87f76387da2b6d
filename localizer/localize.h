// The localizer turns the runs of a folder into ranked findings. This header is its entry.
//
// runs/ reads the dumps. For each failed run, inference/ slices backward from the failure and
// reconstructs the accesses that nothing recorded. Each of the methods/ then proposes findings:
// from the recorded calls (lifetime, deadlock), from a plan's probes (provenance), from a
// comparison with passing runs (access_pairs, patterns, invariants, falcon), from an experiment
// (experiments.cc), or from the inference alone (first_failure). Every proposal goes through the
// same rules of evidence in evidence/, which make it a finding or a suspect, or drop it. ranking/
// merges those that are one bug, and orders the rest.
//
// A finding has no shortfall and at least one method. Nothing here writes English or decides the
// kind of a bug: see common/model/finding.h. Failures are examined on all cores, and the result
// does not depend on their number. An InternalError costs only the findings of its own failure.
#pragma once

#include <vector>

#include "localizer/evidence/accesses.h"
#include "localizer/evidence/decision_log.h"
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
  std::vector<std::string> errors;  // for each failure: the InternalError that it met, or nothing
  DecisionLog log;
};

// A failed run is compared only with passing runs of its own build, and a hunt's only with a
// hunt's.
Analysis localize(const Catalog& catalog, const Runs& runs, Methods methods = Methods::kAll,
                  const Progress& progress = {}, DecisionLog log = {});

// The ranks count from 1.
std::vector<size_t> ranks_of_group(const Analysis& analysis, size_t group);

bool ran_under_plan(const AnalyzedRun& run);
size_t count_passing_under_plan(const Runs& runs, const format::BuildId& build);

}  // namespace ptmon::localizer
