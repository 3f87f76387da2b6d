#pragma once

#include "analysis/locksets/summary.h"
#include "common/model/inference.h"
#include "decoder/events/object_table.h"

namespace ptmon::inference {

// Of a failed run it gives the backward slice, and of a healthy one the landmarks.
Inference infer(decoder::Snapshot& snapshot, decoder::ObjectTable& objects,
                locksets::SummariesByBuild& summaries, const Timeline& run);

}  // namespace ptmon::inference
