// Catches the signals that mean a crash, while the host goes on seeing the dispositions that it has
// set. A handler of the host's runs as it would without the library. Where the signal would kill
// the process, the thread first tries a rollback (rollback/recover.h). Failing that, it writes a
// dump and dies of the same signal (ending.h), so the exit status and the core file are unchanged.
//
// The handlers are installed when the host starts its first thread. They run on the failing thread,
// and everything here is signal-safe once the next symbols are resolved.
#pragma once

#include <csignal>

namespace ptmon::collector {

void install_crash_handlers();
// Gives the host its own dispositions back.
void remove_crash_handlers();
// Does that without changing the library's state, which a child may share with its parent.
void restore_host_actions();
// Has the kernel restore the default action of SIGABRT as our handler starts. A thread that may not
// call sigaction can then still die of it.
void catch_only_one_abort();

// Whether sigaction for this signal must go through exchange_host_action.
bool intercepts(int signal);
int exchange_host_action(int signal, const struct sigaction* action, struct sigaction* previous);

bool host_has_handler(int signal);

// Each thread's slot has a signal stack, which lets the handler run after a stack overflow. The
// host's own takes precedence. Signal-safe.
void attach_signal_stack();
void detach_signal_stack();
bool is_our_signal_stack(const stack_t& stack);

}  // namespace ptmon::collector
