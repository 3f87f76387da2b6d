// <threads.h>. Inside glibc these reach their POSIX forms where no hook sees it. These call
// our POSIX hooks instead, and a stack sample gives the program's line.

#include <threads.h>

#include <cerrno>

#include "lab/runtime/hooks/hook.h"

namespace ptmon::lab::runtime {
namespace {

int translated(int error) {
  switch (error) {
    case 0: return thrd_success;
    case EBUSY: return thrd_busy;
    case ETIMEDOUT: return thrd_timedout;
    case ENOMEM: return thrd_nomem;
    default: return thrd_error;
  }
}

}  // namespace

PTMON_LAB_HOOK(int, thrd_create, (pthread_t * handle, void* (*routine)(void*), void* argument)) {
  return translated(pthread_create(handle, nullptr, routine, argument));
}

PTMON_LAB_HOOK(int, thrd_join, (pthread_t handle, int* result)) {
  void* word = nullptr;
  const int error = pthread_join(handle, &word);
  if (error == 0 && result != nullptr) *result = static_cast<int>(address_of(word));
  return translated(error);
}

PTMON_LAB_HOOK(int, thrd_sleep, (const timespec* span, timespec* rest)) {
  const int error = clock_nanosleep(CLOCK_REALTIME, 0, span, rest);
  return error == 0 ? 0 : error == EINTR ? -1 : -2;
}

PTMON_LAB_HOOK(void, thrd_yield, ()) { sched_yield(); }

PTMON_LAB_HOOK(void, call_once, (pthread_once_t * once, void (*routine)())) {
  pthread_once(once, routine);
}

PTMON_LAB_HOOK(int, mtx_lock, (pthread_mutex_t * mutex)) {
  Thread* self = scheduled_thread();
  return translated(self != nullptr ? lock_mutex(*self, PTMON_LAB_CALLER, mutex)
                                    : pthread_mutex_lock(mutex));
}

PTMON_LAB_HOOK(int, mtx_trylock, (pthread_mutex_t * mutex)) {
  return translated(pthread_mutex_trylock(mutex));
}

PTMON_LAB_HOOK(int, mtx_timedlock, (pthread_mutex_t * mutex, const timespec* until)) {
  return translated(pthread_mutex_timedlock(mutex, until));
}

PTMON_LAB_HOOK(int, mtx_unlock, (pthread_mutex_t * mutex)) {
  return translated(pthread_mutex_unlock(mutex));
}

PTMON_LAB_HOOK(int, cnd_wait, (pthread_cond_t * condition, pthread_mutex_t* mutex)) {
  return translated(pthread_cond_wait(condition, mutex));
}

PTMON_LAB_HOOK(int, cnd_timedwait,
               (pthread_cond_t * condition, pthread_mutex_t* mutex, const timespec* until)) {
  return translated(pthread_cond_timedwait(condition, mutex, until));
}

PTMON_LAB_HOOK(int, cnd_signal, (pthread_cond_t * condition)) {
  return translated(pthread_cond_signal(condition));
}

PTMON_LAB_HOOK(int, cnd_broadcast, (pthread_cond_t * condition)) {
  return translated(pthread_cond_broadcast(condition));
}

}  // namespace ptmon::lab::runtime
