// Decodes Intel PT to paths, with libipt. Each stream is split at PSB packets into segments, which
// several threads decode side by side. Where libipt ends a block can differ from one run to the
// next, but the instructions are the same.
#pragma once

#include "common/model/path.h"
#include "decoder/pt/trace.h"

namespace ptmon::decoder::pt {

struct Limits {
  unsigned threads = 0;               // 0 for one on each core
  uint64_t most_blocks = 32'000'000;  // of 8 bytes each. The oldest make way, and leave a gap
  uint64_t segment_bytes = 64UL * 1024;
  uint64_t most_emulated = 4'000'000;  // instructions of a dump, for their data addresses
};

// Whatever the bytes are, it returns what it could decode, with a gap for the rest.
BranchTrace decode(const Trace& trace, const Limits& limits = {});

}  // namespace ptmon::decoder::pt
