// The one backward slice of a failure. It goes from the failing instruction, or from the waits of a
// hang, along what those threads ran, to the reads of shared memory that fed the failure. For each
// such variable it finds the writes: in the other threads' pasts, and in the code alone. It then
// goes on to what fed those writes, so a bad value is followed to its source.
#pragma once

#include "decoder/locksets/summary.h"
#include "decoder/symptom.h"
#include "decoder/timeline.h"

namespace ptmon::decoder {

// Sets the failure's `reads` and its `inference`. `run` has whatever a trace or a watchpoint saw,
// and its recorded accesses are given the locks that their code holds.
void slice_failure(Snapshot& snapshot, const Symptom& symptom,
                   locksets::SummariesByBuild& summaries, Timeline& run, Failure& failure);

}  // namespace ptmon::decoder
