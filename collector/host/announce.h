// The library's lines on the host's standard error.
//
// A daemon may close descriptor 2, and the next file that it opens then gets that number. So a line
// is written only to the file that was standard error at the start, or that the host has made its
// standard error since, by dup2, dup3 or freopen. Signal-safe.
#pragma once

#include <string_view>

namespace ptmon::collector {

// Takes the file that is descriptor 2 now for standard error.
void adopt_standard_error();

// Writes nothing if that would block or raise a signal.
void announce(std::string_view text);

}  // namespace ptmon::collector
