// The Prometheus text format.
#pragma once

#include <filesystem>
#include <string>
#include <vector>

#include "decoder/dump/dump.h"

namespace ptmon::cli {

// `statuses` are the replies of live processes. One that has crashed cannot be asked, so the dumps
// in `folders` are counted too. Throws Error.
std::string metrics_of(const std::vector<decoder::Dump>& statuses,
                       const std::vector<std::filesystem::path>& folders);

}  // namespace ptmon::cli
