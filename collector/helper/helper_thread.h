// The library's one thread. It owns the perf events and the control socket, in a descriptor table
// of its own, so the host can neither see nor close them. It blocks every signal of the host's.
#pragma once

#include <atomic>
#include <cstdint>

namespace ptmon::collector {

// Whether this call started it. It does not start under a seccomp filter that it could not work in.
bool start_helper();

// Returns once the kernel has forgotten the thread. False if it was not running.
bool stop_helper();

// Whether it has opened its descriptors and its socket.
bool is_helper_serving();

void reset_helper_after_fork();

// Has the helper arm the plan, the checkpoints and the trace on every running thread, and waits for
// that, within a limit. False if it armed no breakpoints, as when the plan is over its budget.
// Signal-safe.
bool wait_until_armed();

// The line between host threads and the helper's loop.
struct HelperLink {
  std::atomic<uint32_t> requested = 0;
  std::atomic<uint32_t> served = 0;
  std::atomic<bool> arms_on_request = false;
  std::atomic<bool> arms_breakpoints = false;
  std::atomic<bool> serving = false;
  std::atomic<bool> stopping = false;

  // Nobody waits again until `arms_on_request` is set.
  void release_waiters();
};

}  // namespace ptmon::collector
