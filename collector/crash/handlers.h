// Our handlers for the signals that mean a crash, behind the dispositions that the host believes it
// has. Signal-safe, once the next symbols are resolved.
#pragma once

#include <csignal>

namespace ptmon::collector {

void install_crash_handlers();
// Gives the host its own dispositions back.
void remove_crash_handlers();
// The same in the kernel alone, for a child that may share the library's state with its parent.
void restore_host_actions();
// Has the kernel restore the default action of SIGABRT as our handler starts. A thread that may not
// call sigaction can then still die of it.
void catch_only_one_abort();

// Whether sigaction for this signal must go through exchange_host_action.
bool stands_in_for(int signal);
int exchange_host_action(int signal, const struct sigaction* action, struct sigaction* previous);

bool host_has_handler(int signal);

}  // namespace ptmon::collector
