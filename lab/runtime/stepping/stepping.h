// The library's side of execution suppression (lab/isolate/isolate.h), as dynamic taint tracking.
//
// Shadow memory holds the last definition of each byte (shadow.h), and each register has the origin
// of its value (flow.h). Before an instruction runs, its probe updates both, or skips the
// instruction if one of its inputs is suppressed (instructions.cc). Only the running thread gets
// here, from a probe or a heap hook, so nothing needs a lock.
#pragma once

#include "common/format/registers.h"

namespace ptmon::lab::runtime {

// The heap hooks call these two. The `guard_size` bytes after a block belong to no other.
void follow_allocation(uint64_t address, uint64_t size, uint64_t guard_size);
void follow_free(uint64_t address);

// From the handler of a fatal signal: tells the driver what the thread was doing.
void note_stepped_failure(const format::Registers& registers);

}  // namespace ptmon::lab::runtime
