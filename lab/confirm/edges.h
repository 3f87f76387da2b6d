// Which accesses a rescue has put in the other order.
#pragma once

#include "lab/confirm/rescue.h"
#include "lab/predict/ordering.h"

namespace ptmon::lab {

// In the failing run `first` came before `then`, if `then` came at all. In the passing run `then`
// came while the thread of `first` paused.
struct Edge {
  uint32_t first = 0;  // in the failing trace
  uint32_t then = 0;   // in the passing trace
};

// The most telling one, and a second if the same critical section has another as good: no schedule
// can tell those apart. None if the threads affect each other where no probe sees it.
std::vector<Edge> find_reversed_edges(const Failure& failure, const Rescue& rescue,
                                      const FactsOf& facts_of);

// Whether the thread had waited in vain just before the event: it polled, or a wait timed out.
bool follows_vain_waiting(const Trace& trace, uint32_t event);

}  // namespace ptmon::lab
