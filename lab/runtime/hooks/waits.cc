// Conditions, barriers and futexes. For scheduled threads, the scheduler keeps their state.

#include "lab/runtime/hooks/acquire.h"

namespace ptmon::lab::runtime {
namespace {

// glibc keeps a condition's attributes in the low bits of this field.
bool is_shared_between_processes(const pthread_cond_t* condition) {
  return (condition->__data.__wrefs & 1) != 0;
}
clockid_t clock_of(const pthread_cond_t* condition) {
  return (condition->__data.__wrefs & 2) != 0 ? CLOCK_MONOTONIC : CLOCK_REALTIME;
}

void record_waking(Thread& self, const Event& wait, Waking waking) {
  record_quietly(self,
                 {.site = wait.site,
                  .address = wait.address,
                  .value = self.woken_by,
                  .action = Action::kWake,
                  .flags = waking == Waking::kTimedOut ? uint8_t{Event::kTimedOut} : uint8_t{0}});
}

Thread* waiter_on(const pthread_cond_t* condition) {
  Thread* self = scheduled_thread();
  return self != nullptr && !is_shared_between_processes(condition) ? self : nullptr;
}

int wait_on(Thread& self, uint64_t caller, pthread_cond_t* condition, pthread_mutex_t* mutex,
            WaitLimit how_long) {
  if (how_long.is_invalid()) return EINVAL;
  const Event step = reach_call(self, caller, Action::kWait, address_of(condition));
  pthread_testcancel();
  record(self, step);
  if (const int error = unlock_mutex(self, caller, mutex); error != 0) return error;
  const Waking waking = block(
      self, step, {.object = step.address, .limit = how_long.limit(), .can_be_cancelled = true});
  record_waking(self, step, waking);
  if (const int error = lock_mutex(self, caller, mutex); error != 0) return error;
  // A thread that was signalled must not take the signal away with it.
  if (waking != Waking::kWoken) pthread_testcancel();
  return waking == Waking::kTimedOut ? ETIMEDOUT : 0;
}

uint32_t signal(uint64_t caller, uint64_t object, uint32_t most) {
  Thread* self = scheduled_thread();
  return wake_waiters(
      object, most, self != nullptr ? make_step(*self, caller, Action::kSignal, object) : kNoEvent);
}

// Returns 0 or a negated error number.
long wait_on_futex(Thread& self, uint64_t caller, const uint32_t* word, int operation,
                   uint32_t expected, const timespec* time) {
  const Event step = reach_call(self, caller, Action::kWait, address_of(word));
  const auto has_changed = [&] {
    uint64_t value = 0;
    return !peek(step.address, sizeof *word, value) || value != expected;
  };
  record(self, step);
  if (has_changed()) return -EAGAIN;
  const WaitLimit absolute{
      true, (operation & FUTEX_CLOCK_REALTIME) != 0 ? CLOCK_REALTIME : CLOCK_MONOTONIC, time};
  if (absolute.is_invalid()) return -EINVAL;
  const bool is_relative = time != nullptr && (operation & FUTEX_CMD_MASK) == FUTEX_WAIT;
  const Waking waking =
      block(self, step,
            {.object = step.address,
             .limit = is_relative ? nanoseconds_in(*time) : absolute.limit(),
             .can_retry = time == nullptr && (operation & FUTEX_PRIVATE_FLAG) == 0,
             .ends_on_signal = true});
  record_waking(self, step, waking);
  return waking == Waking::kTimedOut ? -ETIMEDOUT : waking == Waking::kInterrupted ? -EINTR : 0;
}

long call_futex(uint64_t caller, const std::array<long, 6>& words) {
  const auto* word = reinterpret_cast<const uint32_t*>(words[0]);
  const auto operation = static_cast<int>(words[1]);
  auto value = static_cast<uint32_t>(words[2]);
  const int command = operation & FUTEX_CMD_MASK;
  Thread* self = scheduled_thread();
  if (self != nullptr && (command == FUTEX_WAIT || command == FUTEX_WAIT_BITSET)) {
    return wait_on_futex(*self, caller, word, operation, value,
                         reinterpret_cast<const timespec*>(words[3]));
  }
  long woken = 0;
  if (command != FUTEX_WAIT && command != FUTEX_WAIT_BITSET) {
    // Every user of a futex must allow for being woken in vain, so the rarer commands wake all.
    woken = signal(caller, address_of(word), command == FUTEX_WAKE ? value : UINT32_MAX);
    if (command == FUTEX_WAKE_OP) wake_waiters(static_cast<uint64_t>(words[4]));
  }
  const long result =
      os::sys(SYS_futex, words[0], words[1], words[2], words[3], words[4], words[5]);
  return result < 0 ? result : result + woken;
}

}  // namespace

PTMON_LAB_HOOK(int, pthread_cond_wait, (pthread_cond_t * condition, pthread_mutex_t* mutex)) {
  Thread* self = waiter_on(condition);
  if (self == nullptr) return PTMON_REAL(pthread_cond_wait)(condition, mutex);
  return wait_on(*self, PTMON_LAB_CALLER, condition, mutex, {});
}

PTMON_LAB_HOOK(int, pthread_cond_timedwait,
               (pthread_cond_t * condition, pthread_mutex_t* mutex, const timespec* until)) {
  Thread* self = waiter_on(condition);
  if (self == nullptr) return PTMON_REAL(pthread_cond_timedwait)(condition, mutex, until);
  return wait_on(*self, PTMON_LAB_CALLER, condition, mutex, {true, clock_of(condition), until});
}

PTMON_LAB_HOOK(int, pthread_cond_clockwait,
               (pthread_cond_t * condition, pthread_mutex_t* mutex, clockid_t clock,
                const timespec* until)) {
  Thread* self = waiter_on(condition);
  if (self == nullptr) return PTMON_REAL(pthread_cond_clockwait)(condition, mutex, clock, until);
  return wait_on(*self, PTMON_LAB_CALLER, condition, mutex, {true, clock, until});
}

PTMON_LAB_HOOK(int, pthread_cond_signal, (pthread_cond_t * condition)) {
  signal(PTMON_LAB_CALLER, address_of(condition), 1);
  return PTMON_REAL(pthread_cond_signal)(condition);
}

PTMON_LAB_HOOK(int, pthread_cond_broadcast, (pthread_cond_t * condition)) {
  signal(PTMON_LAB_CALLER, address_of(condition), UINT32_MAX);
  return PTMON_REAL(pthread_cond_broadcast)(condition);
}

PTMON_LAB_HOOK(int, pthread_barrier_wait, (pthread_barrier_t * barrier)) {
  // As glibc lays it out.
  struct Fields {
    uint32_t entered, round, count, is_shared;
  };
  const auto& fields = *reinterpret_cast<const Fields*>(barrier);
  Thread* self = scheduled_thread();
  if (self == nullptr || fields.is_shared != 0) return PTMON_REAL(pthread_barrier_wait)(barrier);
  const Event step = reach_call(*self, PTMON_LAB_CALLER, Action::kArrive, address_of(barrier));
  record(*self, step);
  const bool is_last = count_waiters(step.address) + 1 >= fields.count;
  if (is_last) {
    wake_waiters(step.address);
  } else {
    block(*self, step, {.object = step.address});
  }
  record_quietly(*self, {.site = step.site, .address = step.address, .action = Action::kLeave});
  return is_last ? PTHREAD_BARRIER_SERIAL_THREAD : 0;
}

// std::future, std::atomic::wait, static initializers and hand-made locks reach futexes this way.
PTMON_LAB_HOOK(long, syscall, (long number, long a, long b, long c, long d, long e, long f)) {
  const long result = number == SYS_futex && is_scheduled()
                          ? call_futex(PTMON_LAB_CALLER, {a, b, c, d, e, f})
                          : os::sys(number, a, b, c, d, e, f);
  constexpr long kLargestError = 4095;
  if (result >= 0 || result < -kLargestError) return result;
  errno = static_cast<int>(-result);
  return -1;
}

}  // namespace ptmon::lab::runtime
