// The last dump of a process. The first thread to crash or exit decides how the process ends, as it
// would have without the time that a dump takes. Signal-safe.
#pragma once

#include <sys/ucontext.h>

#include <csignal>

namespace ptmon::collector {

// If `is_dying`, this returns with the other threads stopped, and the caller makes the process die.
// Otherwise the signal has a handler that will certainly end the process, but needs the other
// threads for that. They go on, and no further dump follows.
void dump_for_signal(const siginfo_t& info, const ucontext_t& context, bool is_dying = true);

void dump_for_exit(int status);

// Ends the process by a signal that one of our handlers has caught, as the signal would have done
// without that handler. The process dies as the handler returns, or sooner.
void die_of_signal(siginfo_t& info, ucontext_t& context);

// Sends the signal to the calling thread again, with its details where the kernel allows that.
void queue_to_self(siginfo_t& info);

}  // namespace ptmon::collector
