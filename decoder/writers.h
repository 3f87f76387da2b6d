// Finds, in the code alone, the instructions that may store to what an instruction reads.
#pragma once

#include <vector>

#include "decoder/snapshot.h"

namespace ptmon::decoder {

// By address for a global, and otherwise by type and field.
std::vector<x86::Point> find_writers(const Snapshot& snapshot, const x86::Point& reader,
                                     std::optional<uint64_t> address, uint64_t size);

// Whether a store only prepares: it fills in a fresh block, or precedes the reading thread's start.
bool is_set_up(const Snapshot& snapshot, const x86::Point& writer, ThreadId reader);

// Whether it lies in a function that only a pointer leads to, or in one that such a function calls,
// and no call on the way there leaves a record.
bool is_silent_callback(const Snapshot& snapshot, const x86::Point& writer, int depth = 3);

}  // namespace ptmon::decoder
