#pragma once

#include <vector>

#include "localizer/methods/first_failure/access_order.h"

namespace ptmon::localizer::first_failure {

// An interleaving that the inferred accesses allow, and that could explain the failure.
struct Candidate {
  Pattern pattern;
  const SliceVariable* variable;
  const InferredRead* read;
  const InferredAccess* write;  // the other thread's; it may also be a free, or a read
  std::vector<const InferredAccess*> accesses;  // in the failing order
  Origin origin;                                // where it was matched
  const InferredAccess* in_code = nullptr;  // the other thread's access, as the code alone shows it
  const SliceVariable* used = nullptr;      // of kUseAfterUnlock: what its last access reads
  Deduction deduction = {};
  std::vector<Access> assessed = {};  // one for each of `accesses`; see assessment.cc
  std::vector<Shortfall> shortfalls = {};

  [[nodiscard]] LocationId location_of(size_t access) const {
    const bool is_in_block = access + 1 == accesses.size() || accesses[access]->op == Op::kFree;
    return (used != nullptr && is_in_block ? used : variable)->location;
  }
  // Whether deviations.cc has matched it.
  [[nodiscard]] bool is_deviation() const { return pattern >= Pattern::kSplitSection; }

  [[nodiscard]] bool is_write_before_read() const {
    return pattern != Pattern::kLateWrite && pattern != Pattern::kLostUpdate &&
           pattern != Pattern::kStaleValue;
  }
};

}  // namespace ptmon::localizer::first_failure
