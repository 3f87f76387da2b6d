#pragma once

#include <string>
#include <vector>

namespace ptmon::cli {

// ptmon run. Returns the program's exit status, or dies by the signal that killed it.
int run_monitored(const std::string& folder, const std::vector<std::string>& command);

}  // namespace ptmon::cli
