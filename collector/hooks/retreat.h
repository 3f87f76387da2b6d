// What the library gives up for a seccomp filter.
#pragma once

#include "collector/sandbox/filters.h"

namespace ptmon::collector {

// Stops the parts that `chain` forbids and that would otherwise meet it, and says what is lost. The
// calling thread is about to install it, on itself or on every thread.
void retreat_before(const sandbox::Filter* chain, bool is_for_all);

// Names the gravest loss. A process that has no thread yet does this once it starts one.
void announce_losses(const sandbox::Filter* chain);

}  // namespace ptmon::collector
