// The variables that invariants of a function can speak of: its parameters, its result, the fields
// behind its pointer parameters, and the globals that it or its callees name.
#pragma once

#include "analysis/symbols/binary.h"
#include "common/model/calls.h"

namespace ptmon::symbols {

// Nothing unless one of the user's functions begins there, and has debug information. Addresses are
// those in the file.
std::optional<ProbedFunction> describe_function(Binary& binary, uint64_t entry);

}  // namespace ptmon::symbols
