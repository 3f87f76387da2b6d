// The calls that install a seccomp filter. Before the kernel gets it, the library gives up whatever
// the filter forbids; see sandbox/filters.h.
#pragma once

#include <array>

#include "collector/sandbox/filters.h"

namespace ptmon::collector {

// Announces the most important part that is lost. A process without threads does so at its first.
void announce_losses(const sandbox::Filter* chain);

// Makes a system call as the host meant to, with -1 and errno for a failure.
using HostCall = long (*)(long number, const std::array<long, 6>& words);

// For any prctl or seccomp call.
long call_that_may_confine(HostCall call, long number, const std::array<long, 6>& words);

}  // namespace ptmon::collector
