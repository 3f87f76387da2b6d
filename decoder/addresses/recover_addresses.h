// Intel PT holds no data addresses. This recovers them along the decoded paths of a dump.
#pragma once

#include "common/model/path.h"
#include "decoder/addresses/access_log.h"
#include "decoder/addresses/blind_times.h"
#include "decoder/addresses/code_cache.h"

namespace ptmon::decoder::addresses {

struct Replay {
  CodeCache code;
  AccessLog log;  // its addresses are resolved
  BlindTimes blind;
  uint64_t instructions = 0;
};

// Of the latest so many instructions, which the threads share evenly.
Replay replay(Snapshot& snapshot, const BranchTrace& trace, uint64_t most_instructions);

}  // namespace ptmon::decoder::addresses
