// Likely invariants from samples, in the manner of Daikon: all that no sample falsifies, and that
// would hold by chance less than once in a hundred times.
#pragma once

#include <optional>

#include "localizer/methods/invariants/invariant.h"

namespace ptmon::localizer::invariants {

// One term's value in each sample of a program point.
struct Column {
  Term term;
  std::vector<std::optional<int64_t>> values;
};

std::vector<Invariant> infer_invariants(const std::vector<Column>& columns);

}  // namespace ptmon::localizer::invariants
