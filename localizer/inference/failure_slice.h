// The one backward slice of a failure. It goes from the failing instruction, or from the waits of a
// hang, along what those threads ran, to the reads of shared memory that fed the failure. For each
// such variable it finds the writes: in the other threads' pasts, and in the code alone. It then
// goes on to what fed those writes, so a bad value is followed to its source.
#pragma once

#include "analysis/locksets/summary.h"
#include "common/model/inference.h"
#include "decoder/snapshot/symptom.h"

namespace ptmon::inference {

// `run` has whatever a trace or a watchpoint saw.
Inference slice_failure(decoder::Snapshot& snapshot, const decoder::Symptom& symptom,
                        locksets::SummariesByBuild& summaries, const Timeline& run);

}  // namespace ptmon::inference
