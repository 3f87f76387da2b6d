#include "lab/probes/boundaries.h"

#include "analysis/symbols/function_variables.h"
#include "analysis/x86/function.h"

namespace ptmon::lab {

Boundaries find_boundaries(const std::string& path, const ModuleCode& code) {
  symbols::Binary binary(std::make_unique<x86::Image>(path), path, {});
  Boundaries boundaries;
  for (const Routine& routine : code.routines) {
    if (auto function = symbols::describe_function(binary, routine.range.begin))
      boundaries.entries.emplace(routine.range.begin, std::move(*function));
  }
  for (const auto& [entry, described] : boundaries.entries) {
    const x86::Function& function = *binary.image().function_containing(entry);
    for (x86::Function::Index index = 0; index < function.size(); ++index) {
      const x86::Instruction& instruction = function.instruction(index);
      if (instruction.flow == x86::Flow::kReturn)
        boundaries.exits[instruction.address] = patch::Shape::kReturn;
      if (instruction.flow == x86::Flow::kJump && function.is_tail_call(index)) {
        boundaries.exits[instruction.address] = boundaries.entries.contains(instruction.target)
                                                    ? patch::Shape::kTailCall
                                                    : patch::Shape::kLeavingJump;
      }
    }
  }
  return boundaries;
}

}  // namespace ptmon::lab
