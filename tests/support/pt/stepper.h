// Single-steps a real program, which gives the truth that a decoded trace must equal.
#pragma once

#include <map>
#include <string>
#include <vector>

#include "common/binary/instruction.h"
#include "decoder/pt/trace.h"

namespace ptmon::testing {

struct SteppedRun {
  uint32_t pid = 0;
  std::vector<decoder::pt::Mapping> mappings;
  std::map<uint32_t, std::vector<uint64_t>> steps;  // by thread
  std::map<uint64_t, x86::Instruction> code;
};

// From the program's SIGSTOP to its end. It must map no code after that stop, and take no signal.
SteppedRun step_through(const std::string& program);

}  // namespace ptmon::testing
