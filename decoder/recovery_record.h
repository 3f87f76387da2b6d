#pragma once

#include "common/model/timeline.h"
#include "decoder/snapshot/snapshot.h"

namespace ptmon::decoder {

// What recovery made of a failure, with the writes that came while its thread waited.
std::optional<Recovery> describe_recovery(const Snapshot& snapshot, const Failure& failure);

}  // namespace ptmon::decoder
