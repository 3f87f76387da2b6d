// Where a parameter is when its function is entered. Without optimization DWARF gives only the slot
// that the prologue copies it to, so the prologue is read too.
#pragma once

#include "analysis/symbols/debug_info.h"
#include "analysis/x86/function.h"
#include "common/format/calls.h"

namespace ptmon::symbols {

// Only the storage, the base and the offset. Nothing if it has been optimized away.
std::optional<format::FunctionVariable> locate_parameter(const x86::Function& code,
                                                         Dwarf_Die function, Dwarf_Die parameter);

}  // namespace ptmon::symbols
