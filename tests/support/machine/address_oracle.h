// Holds recovered data addresses against those that the stepped instructions really had.
#pragma once

#include <filesystem>
#include <map>
#include <string>
#include <vector>

#include "decoder/dump/dump.h"
#include "tests/support/machine/step.h"

namespace ptmon::testing {

using TrueSteps = std::map<uint32_t, std::vector<TrueStep>>;  // by thread id

// From the folder of a machine that has ended.
TrueSteps read_true_steps(const std::filesystem::path& machine);

// Of the program's own instructions.
struct AddressTally {
  uint64_t instructions = 0;
  size_t accesses = 0;  // outside the thread's own stack
  size_t known = 0;
  // With a wrong address, or at the wrong distance from another access with the same unknown.
  std::map<std::string, size_t> wrong;
};

// No ring may have wrapped.
AddressTally tally_addresses(const decoder::Dump& dump, const TrueSteps& truth);

}  // namespace ptmon::testing
