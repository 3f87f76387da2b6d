// What a trace or a watchpoint saw overrules what was inferred.
#pragma once

#include "common/model/inference.h"
#include "decoder/snapshot/snapshot.h"

namespace ptmon::inference::paths {

// The address of the last recorded read by the access's instruction and thread, within its
// interval.
std::optional<uint64_t> recorded_address(const Timeline& run, const InferredAccess& access);

// Settles which accesses ran and when, and adds the writes that the graph did not lead to.
void correct_by_records(decoder::Snapshot& snapshot, const Timeline& run, Inference& inference);

}  // namespace ptmon::inference::paths
