// Sleeps and waits for I/O. Reads and accepts are left out: too many of them return at once.

#include "collector/hooks/hook.h"
#include "collector/host/process.h"
#include "collector/host/scopes.h"

namespace ptmon::collector {
namespace {

// Another preloaded library may set errno inside clock_gettime, or sleep there.
uint64_t read_clock(ThreadSlot& self) {
  const ErrnoScope keep_errno;
  self.call.reading_clock = true;
  const uint64_t time = os::now();
  self.call.reading_clock = false;
  return time;
}

template <typename Call>
[[gnu::always_inline]] inline auto block_in(Caller caller, Call call, bool is_poll = false) {
  ThreadSlot* self = current_thread;
  if (self == nullptr || self->call.reading_clock || !this_run.threaded ||
      !process.options.wants(format::kSync))
    return call();
  format::BlockingCall& entry =
      self->blocking.enter(caller.site, self->ring.count(), read_clock(*self));
  if (is_poll) self->blocking.pay_for_poll(entry.entered);
  const auto result = call();
  entry.left = read_clock(*self);
  return result;
}

// A poll that is left out must be a jump: after a context switch, each return is mispredicted.
[[gnu::always_inline]] inline bool is_left_out(int timeout) {
  ThreadSlot* self = current_thread;
  return timeout == 0 || self == nullptr || self->blocking.skips_poll();
}

template <typename... Arguments>
[[gnu::noinline]] int log_poll(Caller caller, int (*call)(Arguments...), Arguments... arguments) {
  return block_in(
      caller, [&] { return call(arguments...); }, true);
}

}  // namespace

PTMON_HOOK_IF_LIBCS(int, nanosleep, (const timespec* time, timespec* rest)) {
  return block_in(PTMON_CALLER, [&] { return next().nanosleep(time, rest); });
}

PTMON_HOOK_IF_LIBCS(int, clock_nanosleep,
                    (clockid_t clock, int flags, const timespec* time, timespec* rest)) {
  return block_in(PTMON_CALLER, [&] { return next().clock_nanosleep(clock, flags, time, rest); });
}

PTMON_HOOK_IF_LIBCS(int, usleep, (useconds_t time)) {
  return block_in(PTMON_CALLER, [&] { return next().usleep(time); });
}

PTMON_HOOK_IF_LIBCS(unsigned, sleep, (unsigned seconds)) {
  return block_in(PTMON_CALLER, [&] { return next().sleep(seconds); });
}

PTMON_HOOK_IF_LIBCS(int, poll, (pollfd * files, nfds_t count, int timeout)) {
  if (is_left_out(timeout)) return next().poll(files, count, timeout);
  return log_poll(PTMON_CALLER, next().poll, files, count, timeout);
}

PTMON_HOOK_IF_LIBCS(int, epoll_wait, (int set, epoll_event* events, int most, int timeout)) {
  if (is_left_out(timeout)) return next().epoll_wait(set, events, most, timeout);
  return log_poll(PTMON_CALLER, next().epoll_wait, set, events, most, timeout);
}

}  // namespace ptmon::collector
