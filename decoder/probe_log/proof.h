#pragma once

#include "decoder/snapshot/snapshot.h"

namespace ptmon::decoder::probe_log {

// Adds the dump's proof, if it has one, with each step in the user's code and on a named variable.
void add_proof(const Snapshot& snapshot, const Records& records, Failure& failure);

}  // namespace ptmon::decoder::probe_log
