// Which accesses a pause has put in the other order.
#pragma once

#include "lab/confirm/pause_search.h"
#include "lab/predict/ordering.h"

namespace ptmon::lab {

// In the failing run `first` came before `then`, if `then` came at all. In the passing run `then`
// came while the thread of `first` paused.
struct ReversedEdge {
  uint32_t first = 0;  // in the failing trace
  uint32_t then = 0;   // in the passing trace
};

// The pair that best explains the failure, and a second if the same critical section has one as
// good, since no schedule can tell those apart. Empty if no probe saw the threads interact.
std::vector<ReversedEdge> find_reversed_edges(const Failure& failure,
                                              const PassingSchedule& passing,
                                              const FactsOf& facts_of);

// Whether the thread had waited in vain just before the event: it polled, or a wait timed out.
bool follows_failed_wait(const Trace& trace, uint32_t event);

}  // namespace ptmon::lab
