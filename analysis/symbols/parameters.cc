#include "analysis/symbols/function_variables.h"

#include <dwarf.h>

#include "analysis/x86/unwind_table.h"

namespace ptmon::symbols {
namespace {

using format::Storage;
using x86::Reg;

constexpr int64_t kReturnAddressSize = 8;
constexpr int64_t kFramePointerFromCfa = -16;

using Argument = std::optional<format::FunctionVariable>;

Argument on_stack(int64_t slot) {
  return format::FunctionVariable{.offset = static_cast<uint64_t>(slot + kReturnAddressSize),
                                  .storage = Storage::kStack};
}

// Which argument each register and each slot of the frame has been given.
struct Prologue {
  explicit Prologue(const x86::Function& code) {
    std::map<Reg, Argument> holds;
    for (const Reg reg : x86::kArgumentRegs)
      in_register[reg] = holds[reg] =
          format::FunctionVariable{.storage = Storage::kRegister, .base = reg};
    for (auto index = code.index_at(code.entry()).value_or(code.size());
         index < code.size() && code.instruction(index).flow == x86::Flow::kNext; ++index) {
      const x86::Instruction& instruction = code.instruction(index);
      // Clang masks a bool.
      if (instruction.operation == x86::Operation::kAnd) continue;
      const x86::MemoryOperand* operand = instruction.access();
      const auto base = code.image().unwind_table().frame_base(instruction.address);
      const bool is_in_frame = operand != nullptr && base && base->reg == operand->base;
      const int64_t slot = is_in_frame ? operand->displacement - base->offset : 0;
      Argument source;
      if (instruction.operation == x86::Operation::kMove)
        source = is_in_frame && operand->reads && slot >= 0 ? on_stack(slot)
                                                            : holds[instruction.source.reg];
      for (Reg reg = 0; reg < x86::kGeneralCount; ++reg) {
        if ((instruction.outputs & x86::bit(reg)) == 0) continue;
        holds[reg] = source;
        if (source) in_register.emplace(reg, source);
      }
      if (source && is_in_frame && operand->writes) in_slot.emplace(slot, source);
    }
  }

  std::map<Reg, Argument> in_register;
  std::map<int64_t, Argument> in_slot;  // by offset from the canonical frame address
};

}  // namespace

std::optional<format::FunctionVariable> locate_parameter(const x86::Function& code,
                                                         Dwarf_Die function, Dwarf_Die parameter) {
  const Dwarf_Op* place = sole_operation(parameter, DW_AT_location, code.entry());
  if (place == nullptr) return std::nullopt;
  if (place->atom >= DW_OP_reg0 && place->atom <= DW_OP_reg15)
    return Prologue(code).in_register[static_cast<Reg>(place->atom - DW_OP_reg0)];
  const Dwarf_Op* base = sole_operation(function, DW_AT_frame_base, code.entry());
  if (place->atom != DW_OP_fbreg || base == nullptr ||
      (base->atom != DW_OP_call_frame_cfa && base->atom != DW_OP_reg6)) {
    return std::nullopt;
  }
  const int64_t slot =
      static_cast<int64_t>(place->number) + (base->atom == DW_OP_reg6 ? kFramePointerFromCfa : 0);
  return slot < 0 ? Prologue(code).in_slot[slot] : on_stack(slot);
}

}  // namespace ptmon::symbols
