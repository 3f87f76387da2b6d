// Chooses the instructions that a plan's probes go on: every access in the code to a few variables,
// and the frees of the objects that hold them.
#pragma once

#include "localizer/plan.h"
#include "localizer/runs/run_reader.h"

namespace ptmon::localizer {

// Finds the sites of the variables that the plans want. A variable that has none is left out. The
// `named` ones come first, and for those no failure is needed. Each is a global or `type::field`.
// Throws Error if no code accesses one of them.
void add_probes(RunReader& reader, const Runs& runs, std::span<const std::string> named,
                std::vector<ProgramPlan>& plans);

}  // namespace ptmon::localizer
