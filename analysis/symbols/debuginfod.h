// Files from the servers in DEBUGINFOD_URLS. Without that variable nothing is asked of anyone.
#pragma once

#include <filesystem>
#include <optional>
#include <string>

#include "common/format/build_id.h"

namespace ptmon::symbols::debuginfod {

enum class Kind { kBinary, kDebugFile };

// The file in the client's cache. Each is asked for once, by whichever thread comes first.
std::optional<std::filesystem::path> fetch(Kind kind, const format::BuildId& id);

// Why the servers could not be asked, once.
std::optional<std::string> take_trouble();

}  // namespace ptmon::symbols::debuginfod
