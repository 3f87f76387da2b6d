// Some seccomp filters kill the caller of a system call that they do not list. Nothing here
// allocates.
#pragma once

namespace ptmon::os {

// For the calling thread.
bool is_filtered();

// Grows when a filter is added. Where /proc cannot tell, any filter counts as one.
unsigned count_filters();

// Whether the call returns at all. Under a filter it is tried, with invalid arguments, in a
// throwaway child that the host can neither see nor reap.
bool survives_system_call(long number);

}  // namespace ptmon::os
