// The variables that invariants of a function can speak of: its parameters, its result, the fields
// behind its pointer parameters, and the globals that it or its callees name.
#pragma once

#include "analysis/symbols/binary.h"
#include "analysis/symbols/debug_info.h"
#include "analysis/x86/function.h"
#include "common/format/calls.h"
#include "common/model/calls.h"

namespace ptmon::symbols {

// Nothing unless one of the user's functions begins there, and has debug information. Addresses are
// those in the file.
std::optional<ProbedFunction> describe_function(Binary& binary, uint64_t entry);

// Where a parameter is when its function is entered. Without optimization DWARF gives only the slot
// that the prologue copies it to, so the prologue is read too.
// Only the storage, the base and the offset. Nothing if it has been optimized away.
std::optional<format::FunctionVariable> locate_parameter(const x86::Function& code,
                                                         Dwarf_Die function, Dwarf_Die parameter);

}  // namespace ptmon::symbols
