// Locks and semaphores keep their real state. A thread never blocks in one: it tries, and if that
// fails it is parked until a release.
#pragma once

#include <cerrno>

#include "lab/runtime/hooks/hook.h"
#include "lab/runtime/scheduler/clocks.h"

namespace ptmon::lab::runtime {

struct WaitLimit {
  bool waits = true;
  clockid_t clock = CLOCK_REALTIME;
  const timespec* deadline = nullptr;

  [[nodiscard]] bool is_invalid() const { return deadline != nullptr && !is_valid(*deadline); }
  [[nodiscard]] uint64_t limit() const {
    return deadline != nullptr ? time_until(clock, *deadline) : kNever;
  }
};
inline constexpr WaitLimit kOnlyTry{.waits = false};

// `attempt` returns 0 or an error number, which is EBUSY if waiting could help.
template <typename Attempt>
int acquire(Thread& self, Event step, WaitLimit how_long, Attempt attempt) {
  const bool is_semaphore = step.action == Action::kTake;
  int result = attempt();
  while (result == EBUSY && how_long.waits) {
    if (how_long.is_invalid()) {
      result = EINVAL;
      break;
    }
    const Waking waking = block(self, step,
                                {.object = step.address,
                                 .limit = how_long.limit(),
                                 .can_retry = true,
                                 .ends_on_signal = is_semaphore,
                                 .can_be_cancelled = is_semaphore});
    if (is_semaphore) pthread_testcancel();
    result = attempt();
    if (result == EBUSY && waking == Waking::kTimedOut) result = ETIMEDOUT;
    if (result == EBUSY && waking == Waking::kInterrupted) result = EINTR;
  }
  if (result != 0 && result != EOWNERDEAD) step.action = Action::kLockFailed;
  if (result == ETIMEDOUT) step.flags |= Event::kTimedOut;
  record(self, step);
  return result;
}

// An unscheduled thread that releases an object must still wake the scheduled ones that wait.
template <typename Release>
int release(uint64_t return_address, Action action, const volatile void* object, Release call) {
  if (Thread* self = scheduled_thread())
    make_step(*self, return_address, action, address_of(object));
  const int result = call();
  wake_waiters(address_of(object));
  return result;
}

}  // namespace ptmon::lab::runtime
