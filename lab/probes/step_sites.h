// Describes each instruction, so that the library can follow or suppress it without decoding.
#pragma once

#include <vector>

#include "lab/probes/module_code.h"

namespace ptmon::lab {

struct StepSite {
  patch::StepInfo record;           // without its key, its position and its table
  std::vector<patch::Site> stores;  // for that table
};

// One for each of the routine's instructions.
std::vector<StepSite> describe_steps(const x86::Image& image, const ModuleCode& code,
                                     const Routine& routine);

}  // namespace ptmon::lab
