// How host threads reach the helper thread (helper/helper_thread.h). They share no descriptor with
// it, so they post a request in memory and send it a signal, the doorbell. Signal-safe.
#pragma once

#include <atomic>
#include <cstdint>

#include "collector/host/process.h"

namespace ptmon::collector {

// glibc keeps this signal for cancellation, so no host code sends it or waits for it.
inline constexpr int kDoorbell = 32;

struct HelperLink {
  std::atomic<bool> exists = false;   // from just before its creation
  std::atomic<uint32_t> tid = 0;      // set once the doorbell is safe to ring
  std::atomic<bool> serving = false;  // it has opened its descriptors and its socket
  std::atomic<bool> stopping = false;

  // For wait_until_armed, which takes a ticket from `requested` and waits until `served` has it.
  std::atomic<uint32_t> requested = 0;
  std::atomic<uint32_t> served = 0;
  std::atomic<bool> arms_on_request = false;
  std::atomic<bool> arms_breakpoints = false;

  // Ends those waits. Nobody waits again until `arms_on_request` is set.
  void release_waiters();
};
extern constinit HelperLink helper;

void ring_doorbell();

// Has the helper arm the plan, the checkpoints and the trace on every running thread, and waits for
// that, within a limit. False if it armed no breakpoints, as when the plan is over its budget.
bool wait_until_armed();

// Has the helper run `work(argument)`, and waits for that within a limit. It returns false if the
// helper did not begin. A thread that may not signal the helper waits for its next tick.
bool run_on_helper(void (*work)(void*), void* argument);

template <typename Work>
bool run_on_helper(Work work) {
  return run_on_helper([](void* given) { (*static_cast<Work*>(given))(); }, &work);
}

// For the helper.
void serve_helper_call();

}  // namespace ptmon::collector
