// Conditions, semaphores, barriers and once.

#include "collector/hooks/hook.h"

namespace ptmon::collector {
namespace {

template <typename Call>
int wait_for_condition(const void* condition, const void* mutex, Caller caller, Call call) {
  record(SyncOp::kCondWait, address_of(condition), address_of(mutex), caller);
  const int result = wait_in(SyncOp::kCondWait, address_of(condition), caller, call);
  record_slow_call(SyncOp::kCondWake, address_of(condition), address_of(mutex), caller);
  return result;
}

template <typename Condition>
int notify(int (*call)(Condition*), Condition* condition, Caller caller) {
  record(SyncOp::kCondSignal, address_of(condition), 0, caller);
  return call(condition);
}

int took(const sem_t* semaphore, Caller caller, int result) {
  if (result == 0) record(SyncOp::kSemWait, address_of(semaphore), 0, caller);
  return result;
}

}  // namespace

PTMON_HOOK(int, pthread_cond_wait, (pthread_cond_t * condition, pthread_mutex_t* mutex)) {
  return wait_for_condition(condition, mutex, PTMON_CALLER,
                            [&] { return next().pthread_cond_wait(condition, mutex); });
}

PTMON_HOOK(int, pthread_cond_timedwait,
           (pthread_cond_t * condition, pthread_mutex_t* mutex, const timespec* deadline)) {
  return wait_for_condition(condition, mutex, PTMON_CALLER, [&] {
    return next().pthread_cond_timedwait(condition, mutex, deadline);
  });
}

PTMON_HOOK(int, pthread_cond_clockwait,
           (pthread_cond_t * condition, pthread_mutex_t* mutex, clockid_t clock,
            const timespec* deadline)) {
  return wait_for_condition(condition, mutex, PTMON_CALLER, [&] {
    return next().pthread_cond_clockwait(condition, mutex, clock, deadline);
  });
}

PTMON_HOOK_IF_LIBCS(int, cnd_wait, (cnd_t * condition, mtx_t* mutex)) {
  return wait_for_condition(condition, mutex, PTMON_CALLER,
                            [&] { return next().cnd_wait(condition, mutex); });
}

PTMON_HOOK_IF_LIBCS(int, cnd_timedwait,
                    (cnd_t * condition, mtx_t* mutex, const timespec* deadline)) {
  return wait_for_condition(condition, mutex, PTMON_CALLER,
                            [&] { return next().cnd_timedwait(condition, mutex, deadline); });
}

PTMON_HOOK(int, pthread_cond_signal, (pthread_cond_t * condition)) {
  return notify(next().pthread_cond_signal, condition, PTMON_CALLER);
}

PTMON_HOOK(int, pthread_cond_broadcast, (pthread_cond_t * condition)) {
  return notify(next().pthread_cond_broadcast, condition, PTMON_CALLER);
}

PTMON_HOOK_IF_LIBCS(int, cnd_signal, (cnd_t * condition)) {
  return notify(next().cnd_signal, condition, PTMON_CALLER);
}

PTMON_HOOK_IF_LIBCS(int, cnd_broadcast, (cnd_t * condition)) {
  return notify(next().cnd_broadcast, condition, PTMON_CALLER);
}

PTMON_HOOK(int, sem_wait, (sem_t * semaphore)) {
  const Caller caller = PTMON_CALLER;
  return took(semaphore, caller, wait_in(SyncOp::kSemWait, address_of(semaphore), caller, [&] {
                return next().sem_wait(semaphore);
              }));
}

PTMON_HOOK(int, sem_trywait, (sem_t * semaphore)) {
  return took(semaphore, PTMON_CALLER, next().sem_trywait(semaphore));
}

PTMON_HOOK(int, sem_timedwait, (sem_t * semaphore, const timespec* deadline)) {
  return took(semaphore, PTMON_CALLER, next().sem_timedwait(semaphore, deadline));
}

PTMON_HOOK(int, sem_clockwait, (sem_t * semaphore, clockid_t clock, const timespec* deadline)) {
  return took(semaphore, PTMON_CALLER, next().sem_clockwait(semaphore, clock, deadline));
}

PTMON_HOOK(int, sem_post, (sem_t * semaphore)) {
  record(SyncOp::kSemPost, address_of(semaphore), 0, PTMON_CALLER);
  return next().sem_post(semaphore);
}

PTMON_HOOK(int, pthread_barrier_wait, (pthread_barrier_t * barrier)) {
  const Caller caller = PTMON_CALLER;
  record_slow_call(SyncOp::kBarrierArrive, address_of(barrier), 0, caller);
  const int result = wait_in(SyncOp::kBarrierArrive, address_of(barrier), caller,
                             [&] { return next().pthread_barrier_wait(barrier); });
  record_slow_call(SyncOp::kBarrierLeave, address_of(barrier), 0, caller);
  return result;
}

PTMON_HOOK(int, pthread_once, (pthread_once_t * once, void (*routine)())) {
  const int result = next().pthread_once(once, routine);
  record(SyncOp::kOnce, address_of(once), 0, PTMON_CALLER);
  return result;
}

}  // namespace ptmon::collector
