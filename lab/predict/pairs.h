// The conflicting accesses of a trace that could come right after each other.
#pragma once

#include <functional>
#include <span>

#include "lab/predict/ordering.h"

namespace ptmon::lab {

// The order to force: `first`, and straight after it `then`.
struct Pair {
  uint32_t first = 0;
  uint32_t then = 0;
  std::span<const uint32_t> uses = {};  // of a variable that both use

  [[nodiscard]] bool is_reversal() const { return first > then; }
};

// A site in a loop has countless instances, so this offers the likeliest: those at the start and
// the end of a thread's work on a variable. `take` says whether the pair was of use, and each two
// sites get only a few that were.
void offer_pairs(const Trace& trace, const Ordering& ordering,
                 const std::function<bool(const Pair&)>& take);

}  // namespace ptmon::lab
