#pragma once

#include <string_view>

namespace ptmon::collector {

// Writes to the host's standard error, unless that would block or raise SIGPIPE.
void announce(std::string_view text);

// The same from the helper thread, whose descriptor table has no standard error.
void announce_from_helper(std::string_view text);

}  // namespace ptmon::collector
