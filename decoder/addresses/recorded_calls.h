#pragma once

#include "decoder/addresses/access_log.h"
#include "decoder/dump/call_log.h"

namespace ptmon::decoder::addresses {

// A ring has the address of each lock and block. Where it is certain which record belongs to which
// call in the thread's trace, that address is a fact about the call's argument or result.
void learn_from_recorded_calls(const CallLog& log, ThreadId thread,
                               std::span<const HookedCall> traced, Terms& terms);

}  // namespace ptmon::decoder::addresses
