// `ptmon isolate` walks from a crash back to the first corruption of memory, by execution
// suppression: Jeffrey, Wang, Tian and Gupta, "Isolating bugs in multithreaded programs using
// execution suppression", 2011.
//
// A stepped run shows which corrupt location the crash used, and which store last defined it
// (corruptions.h). Other orders around that store are tried (reordering.h). If none explains the
// crash, the program runs again without the store and all that depends on it, which may reveal an
// earlier corruption (suppression_loop.h). The library's side is in lab/runtime/stepping.
//
// Every run follows one schedule, and must crash as the last one did until something is suppressed.
// If it does not, the result says that the replay diverged. Runs in the driver.
#pragma once

#include "lab/hunt/hunt.h"

namespace ptmon::lab {

struct IsolateResult {
  std::optional<std::filesystem::path> dump;  // of the failing run, if its cause is isolated
  std::string why_not;                        // otherwise the reason, and what to do next
  uint64_t runs = 0;
};

// Throws Error and Interrupted.
IsolateResult isolate(const HuntOptions& options, Observer& observer);

}  // namespace ptmon::lab
