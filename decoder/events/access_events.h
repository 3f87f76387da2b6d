#pragma once

#include "decoder/events/object_table.h"
#include "decoder/pt/decode.h"

namespace ptmon::decoder {

// Adds the dump's watches, hits and samples to the Timeline.
void add_access_events(Snapshot& snapshot, ObjectTable& objects, Timeline& timeline,
                       const pt::Limits& limits);

}  // namespace ptmon::decoder
