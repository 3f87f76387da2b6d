// Records the values of functions where they begin and end. It takes no step and no time on the
// scheduler's clock, so a schedule gives the same order with these probes as without.
#pragma once

#include "lab/protocol/patch.h"
#include "lab/runtime/probes.h"

namespace ptmon::lab::runtime {

void on_boundary(const patch::Site& site, const ProbeFrame& frame);

// The thread fails inside the calls that it has open.
void fail_open_calls();

}  // namespace ptmon::lab::runtime
