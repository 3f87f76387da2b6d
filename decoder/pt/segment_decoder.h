#pragma once

#include "common/model/path.h"
#include "decoder/pt/code_images.h"
#include "decoder/pt/packets.h"

namespace ptmon::decoder::pt {

// Appends to the paths and gaps of `result`. After an error it goes on at the next PSB.
void decode_segment(const Trace& trace, const Segment& segment, CodeImages& images,
                    BranchTrace& result);

}  // namespace ptmon::decoder::pt
