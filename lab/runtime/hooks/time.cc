// Clocks, sleeps and yields.

#include <poll.h>
#include <sys/time.h>

#include <algorithm>
#include <cerrno>

#include "lab/runtime/hooks/hook.h"
#include "lab/runtime/scheduler/clocks.h"

namespace ptmon::lab::runtime {
namespace {

constinit std::atomic<uint64_t> skipped = 0;

bool follows_real_time(clockid_t clock) {
  return clock >= 0 && clock != CLOCK_PROCESS_CPUTIME_ID && clock != CLOCK_THREAD_CPUTIME_ID;
}

// Sleeps on the scheduler's clock. Returns the time left if a signal handler ends the sleep.
uint64_t scheduled_sleep(Thread& self, uint64_t caller, uint64_t length) {
  Event step = reach_call(self, caller, Action::kSleep, 0);
  step.value = length;
  record(self, step);
  pthread_testcancel();
  const uint64_t end = program_time() + length;
  if (length == 0) yield_to_all(self);
  Waking waking = Waking::kRetry;
  for (uint64_t left = length; waking == Waking::kRetry;
       left = end - std::min(end, program_time())) {
    waking = block(self, step, {.limit = left, .ends_on_signal = true, .can_be_cancelled = true});
    pthread_testcancel();
  }
  return waking == Waking::kInterrupted ? end - std::min(end - 1, program_time()) : 0;
}

int as_result(uint64_t left) {
  if (left == 0) return 0;
  errno = EINTR;
  return -1;
}

}  // namespace

PTMON_LAB_HOOK(int, clock_gettime, (clockid_t clock, timespec* time)) {
  const int result = PTMON_REAL(clock_gettime)(clock, time);
  if (const uint64_t more = skipped.load(); result == 0 && more != 0 && follows_real_time(clock))
    *time = os::to_timespec(static_cast<uint64_t>(time->tv_sec) * os::kSecond +
                            static_cast<uint64_t>(time->tv_nsec) + more);
  return result;
}

PTMON_LAB_HOOK(int, gettimeofday, (timeval * time, void* zone)) {
  const int result = PTMON_REAL(gettimeofday)(time, zone);
  if (timespec exact{}; result == 0 && time != nullptr && skipped.load() != 0) {
    hook_clock_gettime(CLOCK_REALTIME, &exact);
    *time = {exact.tv_sec, exact.tv_nsec / static_cast<long>(os::kMicrosecond)};
  }
  return result;
}

PTMON_LAB_HOOK(time_t, time, (time_t * copy)) {
  timespec time{};
  hook_clock_gettime(CLOCK_REALTIME_COARSE, &time);
  if (copy != nullptr) *copy = time.tv_sec;
  return time.tv_sec;
}

PTMON_LAB_HOOK(int, timespec_get, (timespec * time, int base)) {
  return base == TIME_UTC && hook_clock_gettime(CLOCK_REALTIME, time) == 0 ? base : 0;
}

uint64_t program_time() {
  timespec time{};
  hook_clock_gettime(CLOCK_MONOTONIC, &time);
  return nanoseconds_in(time);
}

void skip_time(uint64_t nanoseconds) { skipped.fetch_add(nanoseconds); }

bool is_valid(const timespec& time) {
  return time.tv_nsec >= 0 && time.tv_nsec < static_cast<long>(os::kSecond);
}

uint64_t nanoseconds_in(const timespec& span) {
  constexpr time_t kMostSeconds = time_t{1} << 32;
  if (span.tv_sec < 0) return 0;
  return static_cast<uint64_t>(std::min(span.tv_sec, kMostSeconds)) * os::kSecond +
         static_cast<uint64_t>(span.tv_nsec);
}

// Rounded up, so that the moments since the program read its clock do not reorder the timers.
uint64_t time_until(clockid_t clock, const timespec& deadline) {
  timespec time{};
  hook_clock_gettime(clock, &time);
  const uint64_t end = nanoseconds_in(deadline);
  const uint64_t left = end - std::min(end, nanoseconds_in(time));
  const uint64_t grain = left > os::kMillisecond ? os::kMillisecond : 100 * os::kMicrosecond;
  return (left + grain - 1) / grain * grain;
}

PTMON_LAB_HOOK(int, clock_nanosleep,
               (clockid_t clock, int flags, const timespec* time, timespec* rest)) {
  Thread* self = scheduled_thread();
  if (self == nullptr || !follows_real_time(clock) || time == nullptr || !is_valid(*time))
    return PTMON_REAL(clock_nanosleep)(clock, flags, time, rest);
  const bool is_absolute = (flags & TIMER_ABSTIME) != 0;
  const uint64_t left = scheduled_sleep(
      *self, PTMON_LAB_CALLER, is_absolute ? time_until(clock, *time) : nanoseconds_in(*time));
  if (left != 0 && rest != nullptr && !is_absolute) *rest = os::to_timespec(left);
  return left != 0 ? EINTR : 0;
}

PTMON_LAB_HOOK(int, nanosleep, (const timespec* span, timespec* rest)) {
  Thread* self = scheduled_thread();
  if (self == nullptr || span == nullptr || !is_valid(*span) || span->tv_sec < 0)
    return PTMON_REAL(nanosleep)(span, rest);
  const uint64_t left = scheduled_sleep(*self, PTMON_LAB_CALLER, nanoseconds_in(*span));
  if (left != 0 && rest != nullptr) *rest = os::to_timespec(left);
  return as_result(left);
}

PTMON_LAB_HOOK(int, usleep, (useconds_t span)) {
  Thread* self = scheduled_thread();
  if (self == nullptr) return PTMON_REAL(usleep)(span);
  return as_result(scheduled_sleep(*self, PTMON_LAB_CALLER, span * os::kMicrosecond));
}

PTMON_LAB_HOOK(unsigned, sleep, (unsigned span)) {
  Thread* self = scheduled_thread();
  if (self == nullptr) return PTMON_REAL(sleep)(span);
  return static_cast<unsigned>(scheduled_sleep(*self, PTMON_LAB_CALLER, span * os::kSecond) /
                               os::kSecond);
}

// Without descriptors, these two are sleeps.
PTMON_LAB_HOOK(int, poll, (pollfd * files, nfds_t count, int span)) {
  Thread* self = scheduled_thread();
  if (self == nullptr || count != 0 || span < 0) return PTMON_REAL(poll)(files, count, span);
  return as_result(
      scheduled_sleep(*self, PTMON_LAB_CALLER, static_cast<uint64_t>(span) * os::kMillisecond));
}

PTMON_LAB_HOOK(int, select,
               (int count, fd_set* reads, fd_set* writes, fd_set* errors, timeval* span)) {
  Thread* self = scheduled_thread();
  if (self == nullptr || count != 0 || span == nullptr || span->tv_sec < 0 || span->tv_usec < 0)
    return PTMON_REAL(select)(count, reads, writes, errors, span);
  constexpr auto kMicrosecond = static_cast<long>(os::kMicrosecond);
  const uint64_t left = scheduled_sleep(
      *self, PTMON_LAB_CALLER, nanoseconds_in({span->tv_sec, span->tv_usec * kMicrosecond}));
  const timespec rest = os::to_timespec(left);
  *span = {rest.tv_sec, rest.tv_nsec / kMicrosecond};
  return as_result(left);
}

PTMON_LAB_HOOK(int, sched_yield, ()) {
  Thread* self = scheduled_thread();
  if (self == nullptr) return PTMON_REAL(sched_yield)();
  yield_to_all(*self);
  make_step(*self, PTMON_LAB_CALLER, Action::kSleep, 0);
  return 0;
}

}  // namespace ptmon::lab::runtime
