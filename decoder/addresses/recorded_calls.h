#pragma once

#include <span>

#include "decoder/addresses/access_log.h"
#include "decoder/dump/call_log.h"

namespace ptmon::decoder::addresses {

// Gives the locks and blocks in a thread's ring to the calls in its trace, where it is certain
// which record is whose.
void learn_from_recorded_calls(const CallLog& log, ThreadId thread,
                               std::span<const HookedCall> traced, Terms& terms);

}  // namespace ptmon::decoder::addresses
