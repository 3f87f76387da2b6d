// The Prometheus text format.
#pragma once

#include <filesystem>
#include <string>
#include <vector>

#include "decoder/dump/dump.h"

namespace ptmon::cli {

// From the status replies of live processes.
std::string process_metrics(const std::vector<decoder::Dump>& statuses);

// A process that has crashed cannot be asked, so its dumps speak for it. Throws Error.
std::string folder_metrics(const std::vector<std::filesystem::path>& folders);

}  // namespace ptmon::cli
