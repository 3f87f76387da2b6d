#pragma once

#include <string_view>

namespace ptmon::lab {

// What gdb must do for a program with Probing::kTraps. It lets the probes' own faults pass, stops
// at the signal that ends the program, and serves the library's ByteExchange. The pipes keep it
// quiet.
inline constexpr std::string_view kGdbScript = R"(
define ptmon-pass-signals
  handle SIGILL SIGSEGV SIGBUS SIGFPE SIGABRT nostop noprint pass
end
define hook-run
  ptmon-pass-signals
end
define hook-start
  ptmon-pass-signals
end
ptmon-pass-signals

pipe with breakpoint pending on -- break ptmon_lab_failure | cat >/dev/null
commands
  silent
  handle SIGILL SIGSEGV SIGBUS SIGFPE SIGABRT stop print
  continue
end
pipe with breakpoint pending on -- break ptmon_lab_exchange if \
(((int *) $rdi)[3] = **(unsigned char **) $rdi, **(unsigned char **) $rdi = ((int *) $rdi)[2], 0) \
| cat >/dev/null
)";

}  // namespace ptmon::lab
