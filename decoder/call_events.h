#pragma once

#include <optional>

#include "decoder/object_table.h"

namespace ptmon::decoder {

// Adds the recorded calls to the Timeline. Call it after the accesses are in: a free is also an
// event on each piece of watched memory in its block.
void add_call_events(Snapshot& snapshot, ObjectTable& objects, Timeline& timeline);

// The call in which a thread is blocked at the dump.
std::optional<Wait> wait_of(const Snapshot& snapshot, ObjectTable& objects, ThreadId thread);

}  // namespace ptmon::decoder
