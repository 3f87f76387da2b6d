// Whether a signal handler of the host's may account for what a thread has done. Signal-safe.
#pragma once

#include <cstdint>

#include "recovery/region.h"

namespace ptmon::collector {

// Of the signals that can come at any time, which leaves out those of faults. A handler that one
// call has seen counts for good, since it may remove itself as it runs.
struct HostHandlers {
  bool exist = false;
  bool use_signal_stack = false;
};
HostHandlers find_host_handlers();

// Whether this stretch of a stack holds the kernel's frame for a signal that came in the given
// code, or in the runtime. The frame may be left over from a handler that has returned. A stretch
// that cannot be read counts as holding one.
bool holds_signal_frame(uint64_t begin, uint64_t end, const recovery::CodeSet& code);

}  // namespace ptmon::collector
