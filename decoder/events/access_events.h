#pragma once

#include "decoder/events/iterations.h"
#include "decoder/events/object_table.h"
#include "decoder/pt/decode.h"

namespace ptmon::decoder {

// Adds the dump's watches, hits and samples to the Timeline.
void add_access_events(Snapshot& snapshot, ObjectTable& objects, Timeline& timeline,
                       const pt::Limits& limits);

// The accesses along the Timeline's branch trace. It adds a watch for each stretch of time in which
// no write to an object can have been missed.
std::vector<PlacedEvent> traced_accesses(Snapshot& snapshot, ObjectTable& objects,
                                         Timeline& timeline, uint64_t most_instructions);

}  // namespace ptmon::decoder
