// Finds the sites that touch memory which two threads use and one writes.
#pragma once

#include <cstdint>

#include "lab/protocol/patch.h"
#include "lab/runtime/probes/ranges.h"

namespace ptmon::lab::runtime {

// Maps the shadow memory, once. Returns its address, or 0.
uint64_t start_survey();
// The value for patch::Placement::needs.
int64_t survey_needs_offset();

// What a survey's probe calls when the shadow does not show that it has been here.
void survey_access(const patch::Header& header, const patch::Site& site, const MemoryRange& range);

// A new thread may get the stack and the thread-local variables of one that has ended.
void survey_own_stack();

}  // namespace ptmon::lab::runtime
