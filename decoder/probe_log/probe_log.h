#pragma once

#include "decoder/snapshot/snapshot.h"

namespace ptmon::decoder::probe_log {

// Adds the probed accesses, their objects and what the run could see of each. Call it after the
// calls are in: a free is also an event on each object in its block.
void add_accesses(Snapshot& snapshot, const Records& records, Timeline& timeline);

// Adds the dump's proof, if it has one, with each step in the user's code and on a named variable.
void add_proof(const Snapshot& snapshot, const Records& records, Failure& failure);

}  // namespace ptmon::decoder::probe_log
