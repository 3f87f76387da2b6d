#pragma once

#include "decoder/symptom.h"
#include "decoder/timeline.h"

namespace ptmon::decoder::history {

// Slices back from the failure along what its thread ran, finds every thread's writes to the
// variables that fed it, and goes on to what fed those. `recorded` has whatever a trace or a
// watchpoint saw.
Inference infer(Snapshot& snapshot, const Symptom& symptom, const Timeline& recorded);

}  // namespace ptmon::decoder::history
