// The order that holds in every run: that of thread creation, joins, barriers and spin loops. A
// lock keeps sections apart but does not say which comes first, so it has no part in this.
#pragma once

#include <functional>
#include <vector>

#include "lab/predict/code_facts.h"
#include "lab/predict/trace.h"

namespace ptmon::lab {

using FactsOf = std::function<ReadFacts(SiteKey)>;

class Ordering {
 public:
  // If `facts_of` is empty, spin loops are not recognized and so order nothing.
  Ordering(const Trace& trace, const FactsOf& facts_of);

  [[nodiscard]] bool must_precede(uint32_t earlier, uint32_t later) const;
  [[nodiscard]] bool are_concurrent(uint32_t one, uint32_t other) const {
    return !must_precede(one, other) && !must_precede(other, one);
  }

 private:
  // For each thread: its events below this index are known to have happened.
  using Clock = std::vector<uint32_t>;

  // The newest clock takes in all that is known at `source`.
  void learn(uint32_t source);

  const Trace& trace_;
  std::vector<Clock> clocks_;
  std::vector<uint32_t> clock_of_;  // by event
};

}  // namespace ptmon::lab
