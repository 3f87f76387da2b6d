// Mutexes, rwlocks and spinlocks. A timed or trying call is never shown as waiting, since it cannot
// be part of a deadlock.

#include <cerrno>

#include "collector/hooks/hook.h"
#include "collector/hooks/shortcuts.h"

namespace ptmon::collector {
namespace {

[[gnu::always_inline]] inline int acquired(SyncOp op, const volatile void* lock, Caller caller,
                                           int result) {
  if (result == 0 || result == EOWNERDEAD) record(op, address_of(lock), 0, caller);
  return result;
}

template <typename Lock>
[[gnu::always_inline]] inline int acquire(SyncOp op, int (*call)(Lock*), Lock* lock,
                                          Caller caller) {
  return acquired(op, lock, caller,
                  wait_in(op, address_of(lock), caller, [&] { return call(lock); }));
}

template <typename Lock>
[[gnu::always_inline]] inline int release(SyncOp op, int (*call)(Lock*), Lock* lock,
                                          Caller caller) {
  record(op, address_of(lock), 0, caller);
  return call(lock);
}

// Apart from their hooks, so that the shortcuts save no registers.
[[gnu::noinline, gnu::hot]] int lock_mutex(pthread_mutex_t* mutex, Caller caller) {
  return acquire(SyncOp::kMutexLock, next().pthread_mutex_lock, mutex, caller);
}

[[gnu::noinline, gnu::hot]] int unlock_mutex(pthread_mutex_t* mutex, Caller caller) {
  return release(SyncOp::kMutexUnlock, next().pthread_mutex_unlock, mutex, caller);
}

}  // namespace

// NOLINTBEGIN(bugprone-macro-parentheses): the arguments are types and names
#define PTMON_BLOCKING(name, Lock, op)                           \
  PTMON_HOOK(int, name, (Lock * lock)) {                         \
    return acquire(SyncOp::op, next().name, lock, PTMON_CALLER); \
  }
#define PTMON_RELEASING(name, Lock, op)                          \
  PTMON_HOOK(int, name, (Lock * lock)) {                         \
    return release(SyncOp::op, next().name, lock, PTMON_CALLER); \
  }
#define PTMON_TRYING(name, Lock, op)                                    \
  PTMON_HOOK(int, name, (Lock * lock)) {                                \
    return acquired(SyncOp::op, lock, PTMON_CALLER, next().name(lock)); \
  }
#define PTMON_TIMED(name, Lock, op)                                               \
  PTMON_HOOK(int, name, (Lock * lock, const timespec* deadline)) {                \
    return acquired(SyncOp::op, lock, PTMON_CALLER, next().name(lock, deadline)); \
  }
#define PTMON_CLOCKED(name, Lock, op)                                                    \
  PTMON_HOOK(int, name, (Lock * lock, clockid_t clock, const timespec* deadline)) {      \
    return acquired(SyncOp::op, lock, PTMON_CALLER, next().name(lock, clock, deadline)); \
  }
// NOLINTEND(bugprone-macro-parentheses)

PTMON_HOT_HOOK(int, pthread_mutex_lock, (pthread_mutex_t * mutex)) {
  if (const auto direct = shortcuts.lock.load(std::memory_order_relaxed)) return direct(mutex);
  return lock_mutex(mutex, PTMON_CALLER);
}

PTMON_HOT_HOOK(int, pthread_mutex_unlock, (pthread_mutex_t * mutex)) {
  if (const auto direct = shortcuts.unlock.load(std::memory_order_relaxed)) return direct(mutex);
  return unlock_mutex(mutex, PTMON_CALLER);
}

PTMON_TRYING(pthread_mutex_trylock, pthread_mutex_t, kMutexLock)
PTMON_TIMED(pthread_mutex_timedlock, pthread_mutex_t, kMutexLock)
PTMON_CLOCKED(pthread_mutex_clocklock, pthread_mutex_t, kMutexLock)
PTMON_RELEASING(pthread_mutex_destroy, pthread_mutex_t, kMutexDestroy)

PTMON_BLOCKING(mtx_lock, mtx_t, kMutexLock)
PTMON_TRYING(mtx_trylock, mtx_t, kMutexLock)
PTMON_TIMED(mtx_timedlock, mtx_t, kMutexLock)
PTMON_RELEASING(mtx_unlock, mtx_t, kMutexUnlock)

PTMON_BLOCKING(pthread_rwlock_rdlock, pthread_rwlock_t, kReadLock)
PTMON_TRYING(pthread_rwlock_tryrdlock, pthread_rwlock_t, kReadLock)
PTMON_TIMED(pthread_rwlock_timedrdlock, pthread_rwlock_t, kReadLock)
PTMON_CLOCKED(pthread_rwlock_clockrdlock, pthread_rwlock_t, kReadLock)
PTMON_BLOCKING(pthread_rwlock_wrlock, pthread_rwlock_t, kWriteLock)
PTMON_TRYING(pthread_rwlock_trywrlock, pthread_rwlock_t, kWriteLock)
PTMON_TIMED(pthread_rwlock_timedwrlock, pthread_rwlock_t, kWriteLock)
PTMON_CLOCKED(pthread_rwlock_clockwrlock, pthread_rwlock_t, kWriteLock)
PTMON_RELEASING(pthread_rwlock_unlock, pthread_rwlock_t, kRwUnlock)

PTMON_BLOCKING(pthread_spin_lock, pthread_spinlock_t, kSpinLock)
PTMON_TRYING(pthread_spin_trylock, pthread_spinlock_t, kSpinLock)
PTMON_RELEASING(pthread_spin_unlock, pthread_spinlock_t, kSpinUnlock)

}  // namespace ptmon::collector
