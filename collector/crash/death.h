// Ends the process by a signal that one of our handlers has caught, as the signal would have done
// without that handler. Signal-safe.
#pragma once

#include <sys/ucontext.h>

#include <csignal>

namespace ptmon::collector {

// The process dies as the handler returns, or sooner.
void die_of_signal(siginfo_t& info, ucontext_t& context);

// Sends the signal to the calling thread again, with its details where the kernel allows that.
void queue_to_self(siginfo_t& info);

}  // namespace ptmon::collector
