#pragma once

#include "decoder/events/object_table.h"

namespace ptmon::decoder {

// Adds the recorded calls to the Timeline. Call it after the accesses are in: a free is also an
// event on each piece of watched memory in its block.
void add_call_events(Snapshot& snapshot, ObjectTable& objects, Timeline& timeline);

// Nothing for a call that the Timeline leaves out.
std::optional<Op> op_of(format::SyncOp call);

// The instructions that led to a recorded call, innermost first. The last is the call before
// `return_address`. If that went to a wrapper, the wrapper's tail calls come before it.
std::vector<uint64_t> chain_of_call(const Snapshot& snapshot, uint64_t return_address, Op op);

// The call in which a thread is blocked at the dump.
std::optional<Wait> wait_of(const Snapshot& snapshot, ObjectTable& objects, ThreadId thread);

}  // namespace ptmon::decoder
