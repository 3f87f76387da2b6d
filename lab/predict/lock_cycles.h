// Threads that take locks in orders that could close a circle.
#pragma once

#include <vector>

#include "lab/predict/ordering.h"

namespace ptmon::lab {

// A thread took one lock while it held another.
struct Nesting {
  uint32_t held = 0;
  uint32_t wanted = 0;
};

// Each nesting wants the lock that the next one holds.
using LockCycle = std::vector<Nesting>;

// Leaves out the cycles that a common lock or the ordering makes impossible.
std::vector<LockCycle> find_lock_cycles(const Trace& trace, const Ordering& ordering);

}  // namespace ptmon::lab
