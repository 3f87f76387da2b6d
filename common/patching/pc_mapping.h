#pragma once

#include <cstdint>

namespace ptmon::x86 {

// From `copy` to the next mapping, the patch's code stands for one instruction. Both offsets rise.
struct PcMapping {
  uint32_t copy = 0;      // in the patch
  uint32_t original = 0;  // from the start of the code that is copied
  uint16_t depth = 0;     // how far the stack pointer is below the program's own
  uint16_t is_start = 0;  // a thread that is about to run the instruction may go on here
};

}  // namespace ptmon::x86
