// The way into the monitor for a failure that is a call, and the way out again. In between, every
// register is saved, as it is for a signal.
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
