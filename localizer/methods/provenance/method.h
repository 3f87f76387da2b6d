// The provenance method explains a failure from what a plan's probes logged. It needs no passing
// run, and holds however hot the variable is.
//
// In a busy service nearly every read gets its value from another thread, so that alone says
// nothing. The method starts from the failing thread's logged accesses that are in the backward
// slice, and looks for three things, in this order:
//
// - An interruption. Another thread's write came between two of its accesses to one address, which
//   were meant to be atomic.
// - A use after a free. Another thread freed the block after this one had read the pointer to it.
// - A conflict without a common lock on the very address, however long ago. A queue or a pipe may
//   order two such accesses, so it counts only if the threads were seen to overlap, or if the
//   code's lock discipline has led the first-failure method to the same two lines.
#pragma once

#include <memory>

#include "localizer/evidence/accesses.h"

namespace ptmon::localizer {

// One failure has one cause, so it returns at most one proposal. `inferred` are the first-failure
// method's proposals about the same run, suspects included, and its findings about the failures
// that the plan was made from.
std::vector<Finding> find_by_provenance(const Catalog& catalog, const AnalyzedRun& failed,
                                        std::span<const Finding> inferred);

// An inferred finding is observed if the probes have recorded every access of it that ran, on one
// object and in its order. A suspect whose accesses merely came in one order is too, if whole
// passing runs always had the other. Nothing if that is not so. The result still has to be checked
// by the rules of evidence.
std::optional<Finding> as_observed(const Catalog& catalog, const AnalyzedRun& failed,
                                   const Finding& guess,
                                   std::span<const std::shared_ptr<const AnalyzedRun>> passing);

// The run's conflicts without a common lock, the most telling first. They explain no failure.
std::vector<Finding> find_unlocked_pairs(const AnalyzedRun& run);

}  // namespace ptmon::localizer
