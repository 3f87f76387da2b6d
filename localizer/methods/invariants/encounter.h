// The accesses behind a broken invariant: what another thread did to its variables, and what the
// call did around that.
#pragma once

#include "localizer/evidence/finding.h"
#include "localizer/methods/invariants/points.h"

namespace ptmon::localizer::invariants {

struct Encounter {
  Kind kind = Kind::kOrderViolation;
  std::vector<Access> accesses;
  // The other thread's function, if it wrote during the call or was still at work.
  std::string culprit;
};

Encounter encounter_behind(const Catalog& catalog, const AnalyzedRun& run,
                           const Invariant& invariant, const PointSamples::Source& source,
                           bool is_exit);

}  // namespace ptmon::localizer::invariants
