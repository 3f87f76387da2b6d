#pragma once

#include "decoder/snapshot.h"
#include "decoder/timeline.h"

namespace ptmon::decoder {

// What recovery made of a failure, with the writes that came while its thread waited.
std::optional<Recovery> describe_recovery(const Snapshot& snapshot, const Failure& failure);

}  // namespace ptmon::decoder
