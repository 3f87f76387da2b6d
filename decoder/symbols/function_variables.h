// The variables that invariants of a function can speak of: its parameters, its result, the fields
// behind its pointer parameters, and the globals that it or its callees name.
#pragma once

#include "decoder/calls.h"
#include "decoder/symbols/binary.h"

namespace ptmon::decoder {

// Nothing unless one of the user's functions begins there, and has debug information. Addresses are
// those in the file.
std::optional<ProbedFunction> describe_function(Binary& binary, uint64_t entry);

}  // namespace ptmon::decoder
