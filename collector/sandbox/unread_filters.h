// The seccomp filters that the library has no copy of: a container's, a service manager's, or one
// that the host installed by a system call instruction of its own.
//
// Such a filter is taken to allow what ordinary services do. The few unusual calls of the library
// are made only if a trial has survived them, and no further filter has come since.
#pragma once

namespace ptmon::collector::sandbox {

// Call it before the host installs a filter, which would hide an earlier one on old kernels.
void note_unread_filters();

// Runs the trials, before the host's first thread. A trial takes a child process, which the filter
// may forbid as well, so they run only where it seems to allow that, or if `is_asked_for`.
void try_unusual_calls(bool is_asked_for);

// For the calling thread. Both are signal-safe.
bool unread_filters_let_pass(long number);
bool has_untried_filter();

}  // namespace ptmon::collector::sandbox
