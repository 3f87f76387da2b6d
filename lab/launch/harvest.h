// Reads a run out of the arena. The program could write there, so nothing in it is trusted.
#pragma once

#include "lab/protocol/arena.h"
#include "lab/run.h"

namespace ptmon::lab {

// While the process still exists: the stacks of its parked threads.
void sample_parked_threads(const Arena& arena, Run& run);

// Once it has ended.
void harvest(const Arena& arena, Run& run);

}  // namespace ptmon::lab
