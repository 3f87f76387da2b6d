// The accesses behind a broken invariant: what another thread did to its variables, and what the
// call did around that.
#pragma once

#include "localizer/evidence/accesses.h"
#include "localizer/methods/invariants/points.h"

namespace ptmon::localizer::invariants {

struct Interference {
  Interleaving interleaving;
  // The other thread's function, if it wrote during the call or was still at work.
  std::string culprit;
};

Interference interference_behind(const Catalog& catalog, const AnalyzedRun& run,
                                 const Invariant& invariant, const PointSamples::Source& source,
                                 bool is_exit);

}  // namespace ptmon::localizer::invariants
