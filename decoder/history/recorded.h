// What a trace or a watchpoint saw overrules what was inferred.
#pragma once

#include "decoder/snapshot.h"

namespace ptmon::decoder::history {

// Of the last such access in its interval.
std::optional<uint64_t> recorded_address(const Timeline& run, const InferredAccess& access);

// Settles which accesses ran and when, and adds the writes that the graph did not lead to.
void correct_by_records(Snapshot& snapshot, const Timeline& run, Inference& inference);

}  // namespace ptmon::decoder::history
