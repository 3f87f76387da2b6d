// Traps beside a debugger's breakpoints. The debugger keeps the byte that a breakpoint covers, and
// after a signal in a step it waits for the thread at the same instruction. So there a trap cannot
// lead to the copy: the instruction is put back for one execution, and runs where it is.
#pragma once

#include <cstdint>
#include <optional>

#include "lab/runtime/probes/probes.h"

namespace ptmon::lab::runtime {

inline constexpr uint8_t kBreakpoint = 0xcc;

// Has the debugger replace a byte of code, also under a breakpoint. Returns the old one, or nothing
// if no debugger listens.
std::optional<uint8_t> exchange_code_byte(uint64_t address, uint8_t byte);

// For each trap. True if the thread is to go on at the same instruction; its probe has then run.
// `copy` is where it goes otherwise, or 0.
bool serve_trap_in_place(ProbeFrame& frame, uint64_t copy);

}  // namespace ptmon::lab::runtime
