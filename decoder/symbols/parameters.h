// Where a parameter is when its function is entered. Without optimization DWARF gives only the slot
// that the prologue copies it to, so the prologue is read too.
#pragma once

#include "common/format/calls.h"
#include "common/x86/function.h"
#include "decoder/symbols/debug_info.h"

namespace ptmon::decoder {

// Only the storage, the base and the offset. Nothing if it has been optimized away.
std::optional<format::FunctionVariable> locate_parameter(const x86::Function& code,
                                                         Dwarf_Die function, Dwarf_Die parameter);

}  // namespace ptmon::decoder
