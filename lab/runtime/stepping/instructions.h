#pragma once

#include "lab/runtime/stepping/flow.h"

namespace ptmon::lab::runtime {

// Notes where the instruction's results come from, or keeps it from running.
void follow(const Instance& instance);

}  // namespace ptmon::lab::runtime
