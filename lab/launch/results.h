// Reads a run out of the arena. The program could write there, so nothing in it is trusted.
#pragma once

#include "lab/model/run.h"
#include "lab/probes/probe_server.h"
#include "lab/protocol/arena.h"

namespace ptmon::lab {

// Copies the stacks of the parked threads. The process must still exist.
void sample_parked_threads(Arena& arena, Run& run);

// Fills in the run's threads, events and outcome, once the process has ended.
void read_results(Arena& arena, Run& run);

// Fills in Run::calls, once the run has its modules and its events.
void read_calls(const CallLog& log, const ProbeServer& probes, Run& run);

}  // namespace ptmon::lab
