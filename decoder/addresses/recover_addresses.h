// Intel PT records branches, but no data addresses. This recovers them by executing the decoded
// paths symbolically.
//
// Each thread starts with an unknown in every register (machine.h), so an address is an unknown
// plus a constant (terms.h). Facts then pin unknowns down: the registers at the failure and at
// samples (register_samples.h), the arguments of recorded calls (recorded_calls.h), and values that
// one access stored and another loaded (memory_flow.h). A fact reaches every use of its unknown,
// earlier ones too. An address that stays unknown is still the same unknown wherever that pointer
// is used.
#pragma once

#include "common/model/path.h"
#include "decoder/addresses/access_log.h"
#include "decoder/addresses/code_cache.h"
#include "decoder/addresses/untraced_times.h"

namespace ptmon::decoder::addresses {

struct Emulation {
  CodeCache code;
  AccessLog log;  // its addresses are resolved
  UntracedTimes untraced;
  uint64_t instructions = 0;
};

// Only the latest `most_instructions` are executed, and the threads share them evenly.
Emulation emulate(Snapshot& snapshot, const BranchTrace& trace, uint64_t most_instructions);

}  // namespace ptmon::decoder::addresses
