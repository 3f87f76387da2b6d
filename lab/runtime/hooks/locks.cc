// Mutexes, reader-writer locks, spinlocks, semaphores and once-only calls.

#include <semaphore.h>

#include "lab/runtime/hooks/acquire.h"

namespace ptmon::lab::runtime {
namespace {

int take_mutex(Thread& self, uint64_t caller, pthread_mutex_t* mutex, WaitLimit how_long);
int take_rwlock(Thread& self, uint64_t caller, pthread_rwlock_t* lock, Action action,
                WaitLimit how_long);
int take_semaphore(Thread& self, uint64_t caller, sem_t* semaphore, WaitLimit how_long);

}  // namespace

// The four forms of one way to acquire. `take` calls one of the above with `object` and `how_long`.
// NOLINTBEGIN(bugprone-macro-parentheses): they are names and types
#define PTMON_ACQUIRING_HOOK(name, parameters, arguments, limit, take) \
  PTMON_LAB_HOOK(int, name, parameters) {                              \
    Thread* self = scheduled_thread();                                 \
    if (self == nullptr) return PTMON_REAL(name) arguments;            \
    const WaitLimit how_long = limit;                                  \
    return take;                                                       \
  }
#define PTMON_ACQUIRING_HOOKS(Type, plain, trying, timed, clocked, take)                 \
  PTMON_ACQUIRING_HOOK(plain, (Type * object), (object), WaitLimit{}, take)              \
  PTMON_ACQUIRING_HOOK(trying, (Type * object), (object), kOnlyTry, take)                \
  PTMON_ACQUIRING_HOOK(timed, (Type * object, const timespec* until), (object, until),   \
                       (WaitLimit{true, CLOCK_REALTIME, until}), take)                   \
  PTMON_ACQUIRING_HOOK(clocked, (Type * object, clockid_t clock, const timespec* until), \
                       (object, clock, until), (WaitLimit{true, clock, until}), take)
// NOLINTEND(bugprone-macro-parentheses)

PTMON_ACQUIRING_HOOKS(pthread_mutex_t, pthread_mutex_lock, pthread_mutex_trylock,
                      pthread_mutex_timedlock, pthread_mutex_clocklock,
                      take_mutex(*self, PTMON_LAB_CALLER, object, how_long))
PTMON_ACQUIRING_HOOKS(pthread_rwlock_t, pthread_rwlock_rdlock, pthread_rwlock_tryrdlock,
                      pthread_rwlock_timedrdlock, pthread_rwlock_clockrdlock,
                      take_rwlock(*self, PTMON_LAB_CALLER, object, Action::kReadLock, how_long))
PTMON_ACQUIRING_HOOKS(pthread_rwlock_t, pthread_rwlock_wrlock, pthread_rwlock_trywrlock,
                      pthread_rwlock_timedwrlock, pthread_rwlock_clockwrlock,
                      take_rwlock(*self, PTMON_LAB_CALLER, object, Action::kLock, how_long))
PTMON_ACQUIRING_HOOKS(sem_t, sem_wait, sem_trywait, sem_timedwait, sem_clockwait,
                      take_semaphore(*self, PTMON_LAB_CALLER, object, how_long))

PTMON_LAB_HOOK(int, pthread_spin_trylock, (pthread_spinlock_t * lock)) {
  const auto attempt = [&] { return PTMON_REAL(pthread_spin_trylock)(lock); };
  Thread* self = scheduled_thread();
  if (self == nullptr) return attempt();
  return acquire(*self, reach_call(*self, PTMON_LAB_CALLER, Action::kLock, address_of(lock)),
                 kOnlyTry, attempt);
}

PTMON_LAB_HOOK(int, pthread_spin_lock, (pthread_spinlock_t * lock)) {
  Thread* self = scheduled_thread();
  if (self == nullptr) return PTMON_REAL(pthread_spin_lock)(lock);
  return acquire(*self, reach_call(*self, PTMON_LAB_CALLER, Action::kLock, address_of(lock)), {},
                 [&] { return PTMON_REAL(pthread_spin_trylock)(lock); });
}

// NOLINTBEGIN(bugprone-macro-parentheses): they are names and types
#define PTMON_RELEASING_HOOK(Type, name, action)                                                \
  PTMON_LAB_HOOK(int, name, (Type * object)) {                                                  \
    return release(PTMON_LAB_CALLER, action, object, [&] { return PTMON_REAL(name)(object); }); \
  }
// NOLINTEND(bugprone-macro-parentheses)

PTMON_RELEASING_HOOK(pthread_mutex_t, pthread_mutex_unlock, Action::kUnlock)
PTMON_RELEASING_HOOK(pthread_mutex_t, pthread_mutex_destroy, Action::kDestroy)
PTMON_RELEASING_HOOK(pthread_rwlock_t, pthread_rwlock_unlock, Action::kUnlock)
PTMON_RELEASING_HOOK(pthread_spinlock_t, pthread_spin_unlock, Action::kUnlock)
PTMON_RELEASING_HOOK(sem_t, sem_post, Action::kPost)

PTMON_LAB_HOOK(int, pthread_once, (pthread_once_t * once, void (*routine)())) {
  constexpr int kInProgress = 1;
  // An exception can leave the routine unseen, so the others look again now and then.
  for (Thread* self = scheduled_thread();
       self != nullptr && (__atomic_load_n(once, __ATOMIC_ACQUIRE) & kInProgress) != 0;) {
    const Event step{.site = site_at(PTMON_LAB_CALLER - 1),
                     .address = address_of(once),
                     .thread = self->number,
                     .action = Action::kWait};
    block(*self, step, {.object = step.address, .limit = os::kMillisecond});
  }
  const bool is_first = *once == PTHREAD_ONCE_INIT;
  const int result = PTMON_REAL(pthread_once)(once, routine);
  if (is_first) wake_waiters(address_of(once));
  return result;
}

int lock_mutex(Thread& self, uint64_t return_address, pthread_mutex_t* mutex) {
  return take_mutex(self, return_address, mutex, {});
}

int unlock_mutex(Thread& self, uint64_t return_address, pthread_mutex_t* mutex) {
  // Part of the step before it: a wait gives up its mutex and blocks as one.
  record_quietly(self, {.site = site_at(return_address - 1),
                        .address = address_of(mutex),
                        .action = Action::kUnlock});
  const int result = PTMON_REAL(pthread_mutex_unlock)(mutex);
  wake_waiters(address_of(mutex));
  return result;
}

namespace {

bool is_caller(const Thread& self, int tid) {
  return static_cast<uint32_t>(tid) == self.slot->tid.load();
}

int take_mutex(Thread& self, uint64_t caller, pthread_mutex_t* mutex, WaitLimit how_long) {
  return acquire(self, reach_call(self, caller, Action::kLock, address_of(mutex)), how_long, [&] {
    constexpr int kTypeBits = 3;
    const int result = PTMON_REAL(pthread_mutex_trylock)(mutex);
    const bool is_refused = result == EBUSY && how_long.waits &&
                            (mutex->__data.__kind & kTypeBits) == PTHREAD_MUTEX_ERRORCHECK &&
                            is_caller(self, mutex->__data.__owner);
    return is_refused ? EDEADLK : result;
  });
}

int take_rwlock(Thread& self, uint64_t caller, pthread_rwlock_t* lock, Action action,
                WaitLimit how_long) {
  return acquire(self, reach_call(self, caller, action, address_of(lock)), how_long, [&] {
    if (how_long.waits && is_caller(self, lock->__data.__cur_writer)) return EDEADLK;
    return action == Action::kReadLock ? PTMON_REAL(pthread_rwlock_tryrdlock)(lock)
                                       : PTMON_REAL(pthread_rwlock_trywrlock)(lock);
  });
}

int take_semaphore(Thread& self, uint64_t caller, sem_t* semaphore, WaitLimit how_long) {
  if (how_long.waits) pthread_testcancel();
  const int saved_errno = errno;
  const int result =
      acquire(self, reach_call(self, caller, Action::kTake, address_of(semaphore)), how_long, [&] {
        if (PTMON_REAL(sem_trywait)(semaphore) == 0) return 0;
        return errno == EAGAIN ? EBUSY : errno;
      });
  errno = result == 0 ? saved_errno : result == EBUSY ? EAGAIN : result;
  return result == 0 ? 0 : -1;
}

}  // namespace
}  // namespace ptmon::lab::runtime
