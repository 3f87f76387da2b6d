#pragma once

#include "decoder/addresses/blind_times.h"
#include "decoder/addresses/machine.h"

namespace ptmon::decoder::addresses {

// Gives each read the value of the write that certainly came last before it, in whichever thread.
// That reveals more addresses, and so more such pairs.
//
// It has to assume that a write to an address that is still unknown went elsewhere. Where what it
// learns later refutes that, it raises the read's doubt and returns false: replay again. A read
// that was doubted once gets its value last, and one that was doubted twice gets none.
bool follow_values_through_memory(const Snapshot& snapshot, const BlindTimes& blind, AccessLog& log,
                                  Doubts& doubts);

}  // namespace ptmon::decoder::addresses
