// Unwinds this process's stacks. libgcc interprets the call frame information, and we read the
// stack ourselves, so that a corrupt one is an error and not a second fault. Signal-safe.
#pragma once

#include <array>
#include <optional>

#include "recovery/machine.h"

namespace ptmon::recovery {

struct FrameRule {
  x86::FrameBase base;
  // Where each register is saved, from the base. 0 if it is still in the register.
  std::array<int32_t, format::kRegisterCount> saved_at{};
};

std::optional<FrameRule> frame_rule_at(Code& code, uint64_t address);

// Makes `registers` those of the caller, as they will be after the return. `address` is the
// instruction that the frame is at.
bool unwind_one_frame(Code& code, Machine& machine, uint64_t address, format::Registers& registers);

}  // namespace ptmon::recovery
