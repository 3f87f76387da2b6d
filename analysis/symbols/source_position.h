#pragma once

#include <optional>

#include "analysis/symbols/debug_info.h"
#include "analysis/x86/image.h"

namespace ptmon::symbols {

// The innermost inlined frame in the user's code, or else the innermost. Optimizers often leave a
// load without a line, or give it that of a later use. Where the code shows better, that is used.
std::optional<SourceFrame> source_position(DebugInfo& info, const x86::Image& image,
                                           uint64_t address);

}  // namespace ptmon::symbols
