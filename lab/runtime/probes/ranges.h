#pragma once

#include <array>
#include <cstdint>

#include "lab/protocol/patch.h"
#include "lab/runtime/probes/probes.h"

namespace ptmon::lab::runtime {

struct MemoryRange {
  uint64_t address = 0;
  uint64_t size = 0;  // 0 where there is none
  Action action = Action::kRead;
};
using MemoryRanges = std::array<MemoryRange, 2>;

uint64_t operand_address(const patch::Site& site, const patch::Header& header,
                         const ProbeFrame& frame);

// What a string instruction or a call of a library routine is about to touch. Reads come first.
MemoryRanges ranges_of(const patch::Site& site, const ProbeFrame& frame);

}  // namespace ptmon::lab::runtime
