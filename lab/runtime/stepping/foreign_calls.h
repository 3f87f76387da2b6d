// Calls into code without probes. Such a call is suppressed whole or not at all, since half of one
// could leave a lock of the library's taken.
#pragma once

#include "lab/runtime/stepping/flow.h"

namespace ptmon::lab::runtime {

// For a string instruction too. False if it is suppressed.
bool follow_ranges(const Instance& instance, bool is_suppressed);

// False if the call must not be made.
bool begin_foreign_call(const Instance& instance);

// Before each instruction: notes the calls that have returned, or have called back.
void settle_foreign_calls(const Instance& instance);

}  // namespace ptmon::lab::runtime
