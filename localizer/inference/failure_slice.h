// The one backward slice of a failure: steps 2 to 4 of infer.h. It starts at the failing
// instruction, or at the waits of a hang. It is a worklist of variables, nearest to the failure
// first. Searching a variable finds its writes, and slicing from those writes adds further
// variables.
#pragma once

#include "analysis/locksets/summary.h"
#include "common/model/inference.h"
#include "decoder/snapshot/symptom.h"

namespace ptmon::inference {

// `run` has what a trace or a watchpoint saw.
Inference slice_failure(decoder::Snapshot& snapshot, const decoder::Symptom& symptom,
                        locksets::SummariesByBuild& summaries, const Timeline& run);

}  // namespace ptmon::inference
