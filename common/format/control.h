// The control socket's protocol. The client sends one Request. The server answers with records
// under kReplyMagic, and closes.
#pragma once

#include <cstdint>
#include <string_view>

#include "common/format/container.h"

namespace ptmon::format {

// An abstract Unix socket, "ptmon.PID.RANDOM". The random part keeps another user from taking the
// name first; clients find it in /proc/net/unix.
inline constexpr std::string_view kSocketPrefix = "ptmon.";

enum class Command : uint32_t { kStatus = 1, kDump = 2, kDumpFailed = 3 };

struct Request {
  Magic magic = kReplyMagic;
  Command command{};
};

}  // namespace ptmon::format
