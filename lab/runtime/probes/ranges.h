#pragma once

#include <array>
#include <cstdint>

#include "lab/protocol/patch.h"
#include "lab/runtime/probes/entry.h"

namespace ptmon::lab::runtime {

struct Touch {
  uint64_t address = 0;
  uint64_t size = 0;  // 0 where there is none
  Action action = Action::kRead;
};
using Touches = std::array<Touch, 2>;

uint64_t operand_address(const patch::Site& site, const patch::Header& header,
                         const ProbeFrame& frame);

// What a string instruction or a call of a library routine is about to touch. Reads come first.
Touches ranges_of(const patch::Site& site, const ProbeFrame& frame);

}  // namespace ptmon::lab::runtime
