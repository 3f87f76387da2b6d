// The last dump of a process. The first thread to crash or exit decides how the process ends, as it
// would have without the time that a dump takes. Signal-safe.
#pragma once

#include <sys/ucontext.h>

#include <csignal>

namespace ptmon::collector {

// Returns with the other threads stopped. The caller makes the process die.
void dump_for_signal(const siginfo_t& info, const ucontext_t& context);

// For a signal whose handler will certainly end the process, but needs the other threads for that.
// No further dump follows.
void dump_before_handler(const siginfo_t& info, const ucontext_t& context);

void dump_for_exit(int status);

void reset_ending_after_fork();

}  // namespace ptmon::collector
