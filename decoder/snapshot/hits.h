// What a watchpoint hit was: the hardware gives only the registers after it.
#pragma once

#include "decoder/snapshot/snapshot.h"

namespace ptmon::decoder {

struct Access {
  std::optional<x86::Point> point;
  std::vector<x86::Frame> frames;  // the first stands at the instruction
  uint64_t address = 0;
  uint64_t size = 0;
  bool writes = false;
};

// Nothing for a hit that is no access of the program's: one inside the allocator, a lock or the
// monitor, or a push on a watched stack.
std::optional<Access> explain_hit(const Snapshot& snapshot, const Dump::Hit& hit,
                                  const format::Watch& watch);

// The access that a thread with these registers was about to make.
std::optional<Access> explain_position(const Snapshot& snapshot,
                                       const format::Registers& registers);

}  // namespace ptmon::decoder
