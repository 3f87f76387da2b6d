// The helper is the library's one thread. Its event loop serves the control socket, the requests of
// host threads (host/helper_link.h) and the perf rings. At each tick it also runs the sources
// within their budget, searches for deadlocks, and writes the dumps of recovered failures.
//
// It has a descriptor table of its own, so the host can neither see nor close its descriptors, and
// it blocks every signal of the host's. Its code may allocate (private_heap.cc) and throw. It must
// end before the host's last thread does. The functions that start and stop it run on host threads.
#pragma once

namespace ptmon::collector {

// Returns whether this call started the helper. It does not under a seccomp filter that forbids it.
bool start_helper();

// Returns once the kernel has forgotten the thread. False if it was not running.
bool stop_helper();

// Serves the control socket, the doorbell, the perf rings and the tick, until `helper.stopping`.
// If it cannot go on it notes why and returns.
void run_event_loop() noexcept;

}  // namespace ptmon::collector
