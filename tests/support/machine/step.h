#pragma once

#include <cstdint>

#include "common/binary/instruction.h"

namespace ptmon::testing {

// An instruction that has run on the simulated machine.
struct Step {
  uint32_t tid = 0;
  x86::Instruction instruction;
  uint64_t data_address = 0;  // of its access, or 0
  format::Registers after;
  uint64_t tsc = 0;
};

// The machine's file `steps` has one for each instruction that it traced, as the truth for tests.
struct TrueStep {
  uint64_t tid;
  uint64_t address;
  uint64_t data_address;
};

}  // namespace ptmon::testing
