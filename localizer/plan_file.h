#pragma once

#include <filesystem>
#include <vector>

#include "localizer/plan.h"

namespace ptmon::localizer {

// Replaces the folder's plan in one step, and returns its path. Throws Error.
std::filesystem::path write_plan(const std::filesystem::path& folder,
                                 const std::vector<ProgramPlan>& plan);

}  // namespace ptmon::localizer
