// What the code alone says about the instructions that store to a variable.
#pragma once

#include "decoder/snapshot/snapshot.h"

namespace ptmon::inference {

// For a read through a pointer that has no type: the stores of the same size at the same
// displacement, if they are few enough to mean something.
std::vector<x86::Point> find_untyped_writers(const decoder::Snapshot& snapshot,
                                             const x86::Point& reader);

// Whether a store only initializes, and so is not worth a plan's watchpoint. It fills in a fresh
// block, or it comes before the pthread_create that started the reader.
bool is_set_up(const decoder::Snapshot& snapshot, const x86::Point& writer, ThreadId reader);

}  // namespace ptmon::inference
