#include "analysis/symbols/source_position.h"

#include <dwarf.h>

#include <algorithm>

#include "analysis/symbols/types.h"

namespace ptmon::symbols {
namespace {

using x86::Instruction;

std::optional<SourceFrame> as_recorded(DebugInfo& info, uint64_t address) {
  const std::vector<SourceFrame> frames = info.frames_at(address);
  if (frames.empty()) return std::nullopt;
  const auto user = std::ranges::find_if(frames, is_user_file, &SourceFrame::file);
  return user != frames.end() ? *user : frames.front();
}

// A load that was hoisted out of a loop has no line, but what it loaded is used on one.
std::optional<SourceFrame> of_first_use(DebugInfo& info, const x86::Image& image,
                                        const Instruction& load) {
  constexpr int kReach = 24;
  x86::RegSet derived = load.outputs;
  std::optional<Instruction> next = image.instruction_at(load.end());
  for (int step = 0; step < kReach && next && derived != 0 && next->flow != x86::Flow::kReturn;
       ++step) {
    const bool uses = (next->inputs & derived) != 0;
    auto position = uses ? as_recorded(info, next->address) : std::nullopt;
    if (position && position->line > 0) return position;
    derived = uses ? derived | next->outputs : derived & ~next->outputs;
    next = image.instruction_at(next->flow == x86::Flow::kJump ? next->target : next->end());
  }
  return std::nullopt;
}

// When Clang folds a load into its user, it may also drop the location of the variable in between.
bool could_hold(Dwarf_Die& variable, const Instruction& load) {
  if (dwarf_hasattr(&variable, DW_AT_location) == 0) {
    const auto type = referenced(variable, DW_AT_type);
    return dwarf_hasattr(&variable, DW_AT_const_value) == 0 && type &&
           size_of(*type) == load.load()->size;
  }
  const Dwarf_Op* location = sole_operation(variable, DW_AT_location, load.end());
  return location != nullptr && location->atom == DW_OP_reg0 + load.destination.reg;
}

// Given `int n = q->size;` on line 10 and its use on line 14, the load may be labelled 14 although
// it stands between the code of lines 9 and 11. A variable that is declared there gives the true
// line.
std::optional<int> of_declaration(DebugInfo& info, const Instruction& load,
                                  const SourceFrame& recorded) {
  const auto before = as_recorded(info, load.address - 1);
  const auto after = as_recorded(info, load.end());
  if (!before || !after || before->file != recorded.file || after->file != recorded.file ||
      after->line >= recorded.line) {
    return std::nullopt;
  }
  for (const Dwarf_Die& scope : info.scopes_at(load.end())) {
    for (Dwarf_Die& variable : children_of(scope)) {
      int line = 0;
      if (dwarf_tag(&variable) == DW_TAG_variable && dwarf_decl_line(&variable, &line) == 0 &&
          before->line > 0 && before->line < line && line < after->line &&
          could_hold(variable, load)) {
        return line;
      }
    }
  }
  return std::nullopt;
}

}  // namespace

std::optional<SourceFrame> source_position(DebugInfo& info, const x86::Image& image,
                                           uint64_t address) {
  std::optional<SourceFrame> position = as_recorded(info, address);
  const auto instruction = image.instruction_at(address);
  if (!position || !instruction || instruction->load() == nullptr ||
      instruction->store() != nullptr)
    return position;
  if (position->line == 0) return of_first_use(info, image, *instruction).value_or(*position);
  position->line = of_declaration(info, *instruction, *position).value_or(position->line);
  return position;
}

}  // namespace ptmon::symbols
