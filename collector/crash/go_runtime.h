// Go's handler ends a crashing process by a system call of its own, which no hook sees, so the dump
// has to come before that handler. Signal-safe.
#pragma once

#include <sys/ucontext.h>

#include <csignal>

namespace ptmon::collector {

// Call it with each handler that the host installs for a crash signal, from its start on.
void note_host_handler(int signal, sighandler_t handler);

// Whether `handler` is Go's, and will certainly end the process for this signal.
bool is_fatal_in_go(sighandler_t handler, const siginfo_t& info, const ucontext_t& context,
                    bool is_abort);

}  // namespace ptmon::collector
