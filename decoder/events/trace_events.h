#pragma once

#include "decoder/events/iterations.h"
#include "decoder/events/object_table.h"

namespace ptmon::decoder {

// The accesses along the Timeline's branch trace. It adds a watch for each stretch of time in which
// no write to an object can have been missed.
std::vector<PlacedEvent> traced_accesses(Snapshot& snapshot, ObjectTable& objects,
                                         Timeline& timeline, uint64_t most_instructions);

}  // namespace ptmon::decoder
