// Mutexes, rwlocks and spinlocks. A timed or trying call is never shown as waiting, since it cannot
// be part of a deadlock.

#include <cerrno>

#include "collector/dump/positions.h"
#include "collector/hooks/hook.h"
#include "collector/hooks/plain_mutex.h"
#include "collector/hooks/shortcuts.h"
#include "collector/rollback/back_out.h"
#include "collector/rollback/trap.h"

namespace ptmon::collector {
namespace {

[[gnu::always_inline]] inline int acquired(SyncOp op, const volatile void* lock, Caller caller,
                                           int result) {
  if (result == 0 || result == EOWNERDEAD) record(op, address_of(lock), 0, caller);
  return result;
}

// A rollback reads from the ring which locks its thread holds, so a failed call is recorded too. So
// is inheriting the mutex of a dead owner, which a rollback would ruin by unlocking it.
[[gnu::always_inline]] inline int answered(SyncOp op, const volatile void* lock, Caller caller,
                                           int result) {
  acquired(op, lock, caller, result);
  if (result != 0) [[unlikely]]
    record_slow_call(SyncOp::kFailed, address_of(lock), 0, caller);
  return result;
}

template <typename Lock>
[[gnu::always_inline]] inline int acquire(SyncOp op, int (*call)(Lock*), Lock* lock,
                                          Caller caller) {
  return answered(op, lock, caller,
                  wait_in(op, address_of(lock), caller, [&] { return call(lock); }));
}

[[gnu::noinline, gnu::cold]] void back_out_if_asked() {
  format::Registers registers = registers_here();
  if (answer_back_out_request(registers)) continue_at(registers);
}

// Waits as the untimed call would, but with a deadline that the helper can bring forward.
template <typename Lock>
[[gnu::noinline]] int acquire_interruptibly(SyncOp op, int (*call)(Lock*),
                                            int (*timed)(Lock*, const timespec*), Lock* lock,
                                            Caller caller) {
  ThreadSlot& self = *current_thread;
  return answered(op, lock, caller, wait_in(op, address_of(lock), caller, [&] {
                    while (breaks_deadlocks) {
                      self.rollback.lock_deadline = kFarFuture;
                      self.rollback.has_lock_deadline.store(true, std::memory_order_relaxed);
                      const int result = timed(lock, &self.rollback.lock_deadline);
                      self.rollback.has_lock_deadline.store(false, std::memory_order_relaxed);
                      if (result != ETIMEDOUT) return result;
                      back_out_if_asked();
                    }
                    return call(lock);
                  }));
}

bool may_back_out() { return breaks_deadlocks && current_thread != nullptr; }

// Robust and priority mutexes are left as they are.
bool is_ordinary(const pthread_mutex_t& mutex) {
  constexpr int kRobustOrPriority = 0x70;
  return (mutex.__data.__kind & kRobustOrPriority) == 0;
}

int acquire_rwlock(SyncOp op, int (*call)(pthread_rwlock_t*),
                   int (*timed)(pthread_rwlock_t*, const timespec*), pthread_rwlock_t* lock,
                   Caller caller) {
  return may_back_out() ? acquire_interruptibly(op, call, timed, lock, caller)
                        : acquire(op, call, lock, caller);
}

template <typename Lock>
[[gnu::always_inline]] inline int release(SyncOp op, int (*call)(Lock*), Lock* lock,
                                          Caller caller) {
  record(op, address_of(lock), 0, caller);
  return call(lock);
}

[[gnu::noinline]] int lock_untimed(pthread_mutex_t* mutex, Caller caller) {
  return acquire(SyncOp::kMutexLock, next().pthread_mutex_lock, mutex, caller);
}

[[gnu::noinline]] int unlock_slowly(pthread_mutex_t* mutex, Caller caller) {
  return release(SyncOp::kMutexUnlock, next().pthread_mutex_unlock, mutex, caller);
}

[[gnu::noinline]] int timestamp_lock(pthread_mutex_t* mutex, Caller caller) {
  record_slow_call(SyncOp::kMutexLock, address_of(mutex), 0, caller);
  return 0;
}

[[gnu::noinline]] int lock_slowly(pthread_mutex_t* mutex, Caller caller) {
  if (!may_back_out() || !is_ordinary(*mutex)) [[unlikely]]
    return lock_untimed(mutex, caller);
  if (next_symbols.pthread_mutex_trylock(mutex) != 0) [[unlikely]] {
    return acquire_interruptibly(SyncOp::kMutexLock, next_symbols.pthread_mutex_lock,
                                 next_symbols.pthread_mutex_timedlock, mutex, caller);
  }
  record(SyncOp::kMutexLock, address_of(mutex), 0, caller);
  return 0;
}

}  // namespace

int lock_and_record(pthread_mutex_t* mutex) { return lock_slowly(mutex, PTMON_CALLER); }

[[gnu::hot, gnu::aligned(64)]] int take_and_record(pthread_mutex_t* mutex) {
  ThreadSlot* self = current_thread;
  if (self == nullptr || !take_if_plain(*mutex, self->tid)) [[unlikely]]
    return lock_slowly(mutex, PTMON_CALLER);
  if (!self->ring.try_append(address_of(mutex), PTMON_CALLER.site,
                             format::SyncEvent::pack(SyncOp::kMutexLock, 0))) [[unlikely]]
    return timestamp_lock(mutex, PTMON_CALLER);
  return 0;
}

[[gnu::hot, gnu::aligned(64)]] int unlock_and_record(pthread_mutex_t* mutex) {
  // Nothing is recorded before the symbols are known, so this path saves no registers.
  if (!try_record(SyncOp::kMutexUnlock, address_of(mutex), 0, PTMON_CALLER)) [[unlikely]]
    return unlock_slowly(mutex, PTMON_CALLER);
  return next_symbols.pthread_mutex_unlock(mutex);
}

// NOLINTBEGIN(bugprone-macro-parentheses): the arguments are types and names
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

PTMON_TRYING(pthread_mutex_trylock, pthread_mutex_t, kMutexLock)
PTMON_TIMED(pthread_mutex_timedlock, pthread_mutex_t, kMutexLock)
PTMON_CLOCKED(pthread_mutex_clocklock, pthread_mutex_t, kMutexLock)
PTMON_RELEASING(pthread_mutex_destroy, pthread_mutex_t, kMutexDestroy)

// glibc makes a mtx_t a pthread_mutex_t.
PTMON_HOOK_IF_LIBCS(int, mtx_lock, (mtx_t * mutex)) {
  if (!may_back_out()) return acquire(SyncOp::kMutexLock, next().mtx_lock, mutex, PTMON_CALLER);
  return lock_slowly(reinterpret_cast<pthread_mutex_t*>(mutex), PTMON_CALLER) == 0 ? thrd_success
                                                                                   : thrd_error;
}
PTMON_HOOK_IF_LIBCS(int, mtx_trylock, (mtx_t * mutex)) {
  return acquired(SyncOp::kMutexLock, mutex, PTMON_CALLER, next().mtx_trylock(mutex));
}
PTMON_HOOK_IF_LIBCS(int, mtx_timedlock, (mtx_t * mutex, const timespec* deadline)) {
  return acquired(SyncOp::kMutexLock, mutex, PTMON_CALLER, next().mtx_timedlock(mutex, deadline));
}
PTMON_HOOK_IF_LIBCS(int, mtx_unlock, (mtx_t * mutex)) {
  return release(SyncOp::kMutexUnlock, next().mtx_unlock, mutex, PTMON_CALLER);
}

PTMON_HOOK(int, pthread_rwlock_rdlock, (pthread_rwlock_t * lock)) {
  return acquire_rwlock(SyncOp::kReadLock, next().pthread_rwlock_rdlock,
                        next().pthread_rwlock_timedrdlock, lock, PTMON_CALLER);
}
PTMON_HOOK(int, pthread_rwlock_wrlock, (pthread_rwlock_t * lock)) {
  return acquire_rwlock(SyncOp::kWriteLock, next().pthread_rwlock_wrlock,
                        next().pthread_rwlock_timedwrlock, lock, PTMON_CALLER);
}
PTMON_TRYING(pthread_rwlock_tryrdlock, pthread_rwlock_t, kReadLock)
PTMON_TIMED(pthread_rwlock_timedrdlock, pthread_rwlock_t, kReadLock)
PTMON_CLOCKED(pthread_rwlock_clockrdlock, pthread_rwlock_t, kReadLock)
PTMON_TRYING(pthread_rwlock_trywrlock, pthread_rwlock_t, kWriteLock)
PTMON_TIMED(pthread_rwlock_timedwrlock, pthread_rwlock_t, kWriteLock)
PTMON_CLOCKED(pthread_rwlock_clockwrlock, pthread_rwlock_t, kWriteLock)
PTMON_RELEASING(pthread_rwlock_unlock, pthread_rwlock_t, kRwUnlock)

PTMON_HOOK(int, pthread_spin_lock, (pthread_spinlock_t * lock)) {
  return acquire(SyncOp::kSpinLock, next().pthread_spin_lock, lock, PTMON_CALLER);
}
PTMON_TRYING(pthread_spin_trylock, pthread_spinlock_t, kSpinLock)
PTMON_RELEASING(pthread_spin_unlock, pthread_spinlock_t, kSpinUnlock)

}  // namespace ptmon::collector
