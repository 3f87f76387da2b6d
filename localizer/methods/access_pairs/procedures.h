// The three test procedures of the access-pair method (docs/methods.md has the reference).
//
// Under sampling a pair counts as absent from a run only if that run could have seen it. Runs that
// watched with gaps still count, but only for objects that fed the failure.
#pragma once

#include <optional>
#include <vector>

#include "localizer/methods/access_pairs/comparison.h"

namespace ptmon::localizer {

// The failing order of two accesses. The second may be one that the failure kept from running.
struct Order {
  EventIndex first;
  EventIndex second;              // FailedRun::kNever if it did not run
  std::optional<Access> unrun{};  // then as passing runs made it
};

struct Candidate {
  std::vector<Order> orders;  // one, or the two of a couple
  Relevance relevance;
  Witnesses witnesses;
  MatchLevel level = MatchLevel::kNone;  // for procedure III: how far passing runs matched it
};

// Each list has the most relevant first, and is otherwise in order of occurrence: what happens
// later may be a mere consequence.

// Pairs that only the failed run has.
std::vector<Candidate> procedure_one(const FailedRun& failed, const Comparison& comparison);

// Pairs that no run has, because the failure came first: the reverse of a pair that passing runs
// always have, or always have together with a pair of the failed run.
std::vector<Candidate> procedure_two(const FailedRun& failed, const Comparison& comparison);

// Two pairs that passing runs have, but never together. Coarser levels come first.
std::vector<Candidate> procedure_three(const FailedRun& failed, const Comparison& comparison);

// The write that passing runs most often made before this read, and that the failed run had not
// made by then. With `alongside`, only runs that also ran that access count.
std::optional<Order> find_missed_write(const FailedRun& failed, const Comparison& comparison,
                                       EventIndex read,
                                       std::optional<AccessKey> alongside = std::nullopt);

// Whether the pair was exact, no passing run had it, and enough of them could have.
std::optional<Witnesses> witnesses_of_absence(const FailedRun& failed, const Comparison& comparison,
                                              size_t pair_index);

}  // namespace ptmon::localizer
