// The runs that a statistical method compares.
#pragma once

#include <vector>

#include "localizer/runs/runs.h"

namespace ptmon::localizer {

struct Dataset {
  static constexpr size_t kMostRuns = 64;  // of each kind

  std::vector<const AnalyzedRun*> failing;  // findings show the first, as far as they can
  std::vector<const AnalyzedRun*> passing;
  std::vector<const AnalyzedRun*> reference = {};  // for invariants, in place of the passing runs
};

// `failures` are indexes into Runs::failed, oldest first, of runs that failed alike. The latest
// runs are preferred. A hunt's runs are compared only with a hunt's.
Dataset dataset_for(const Runs& runs, const std::vector<size_t>& failures);

// Whether two runs had the same code, and saw the same instructions of it.
inline bool are_comparable(const AnalyzedRun& one, const AnalyzedRun& other) {
  return one.build_id == other.build_id && one.is_hunted == other.is_hunted;
}

}  // namespace ptmon::localizer
