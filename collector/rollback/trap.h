// Hooks the failures that are calls: assert, PTMON_CHECK and a program's own assertion functions.
// The trap saves every register, as the kernel does for a signal, so that a rollback can set them.
#pragma once

#include "common/format/registers.h"

// Jump here from the entry of a function, after pushing a TrapKind or the address of a Detour.
extern "C" [[gnu::visibility("hidden")]] void ptmon_trap();

namespace ptmon::collector {

// From the first thread on. Until then, and under a shadow stack, the hooks pass straight through.
void enable_traps();
bool can_roll_back();

// Goes on at these registers, whose stack pointer must be above the calling hook's frame.
[[noreturn]] void continue_at(const format::Registers& registers);

}  // namespace ptmon::collector
