// Lets a failing thread have the helper do what it cannot do itself: the helper has descriptors of
// its own, and escapes a seccomp filter that the host gives to single threads. Signal-safe.
#pragma once

namespace ptmon::collector {

// Has the helper run `work(argument)`, and waits for that within a limit. It returns false if the
// helper did not begin. A thread that may not signal the helper waits for its next tick.
bool run_on_helper(void (*work)(void*), void* argument);

template <typename Work>
bool run_on_helper(Work work) {
  return run_on_helper([](void* given) { (*static_cast<Work*>(given))(); }, &work);
}

// For the helper.
void serve_helper_call();

void reset_helper_call_after_fork();

}  // namespace ptmon::collector
