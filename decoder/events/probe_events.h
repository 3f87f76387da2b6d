// Decodes what the probes of a plan recorded.
#pragma once

#include "decoder/events/iterations.h"
#include "decoder/events/object_table.h"

namespace ptmon::decoder {

// Fills in the Timeline's `probes`, adds a Watch for each site, and notes the limits that were
// reached. It returns the accesses as events: the failing thread's, and those that have timestamps.
std::vector<PlacedEvent> probed_accesses(const Snapshot& snapshot, ObjectTable& objects,
                                         Timeline& timeline);

}  // namespace ptmon::decoder
