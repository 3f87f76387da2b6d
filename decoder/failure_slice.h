#pragma once

#include <vector>

#include "decoder/snapshot.h"
#include "decoder/symptom.h"

namespace ptmon::decoder {

// The reads of shared memory that fed the failure, nearest first. Where such a value was stored by
// other code, the reads that fed the store are included, so a bad value is followed to its source.
std::vector<FailureRead> slice_failure(const Snapshot& snapshot, const Symptom& symptom);

}  // namespace ptmon::decoder
