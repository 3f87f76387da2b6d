#pragma once

#include "cli/localize_commands.h"

namespace ptmon::cli {

// Writes `output`, and the vDSO beside it. Throws Error.
void export_recording(const LocalizeOptions& options, const std::filesystem::path& output,
                      bool may_replace);

}  // namespace ptmon::cli
