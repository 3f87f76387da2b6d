#pragma once

#include "lab/probes/probe_server.h"
#include "lab/protocol/call_log.h"

namespace ptmon::lab {

// Fills in Run::calls, once the run has its modules and its events.
void harvest_calls(const CallLog& log, const ProbeServer& probes, Run& run);

}  // namespace ptmon::lab
