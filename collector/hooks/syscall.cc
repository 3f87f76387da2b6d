// The calls that confine the process: prctl, chroot, unshare and setns. A host makes them through
// their libc functions or through syscall(), whose numbers syscall_entry.S sends here.

#include <cerrno>

#include "collector/crash/ending.h"
#include "collector/crash/signal_mask.h"
#include "collector/dump/jail_file.h"
#include "collector/helper/helper_thread.h"
#include "collector/hooks/hook.h"
#include "collector/hooks/lifecycle.h"
#include "collector/hooks/seccomp.h"
#include "collector/host/process.h"
#include "collector/host/scopes.h"
#include "collector/sandbox/filters.h"

namespace ptmon::collector {
namespace {

using Words = std::array<long, 6>;

long syscall_after_lookup(long number, long a, long b, long c, long d, long e, long f);

}  // namespace

// syscall_entry.S jumps to these two. Allocators call it before any constructor has run.
[[gnu::used]] constinit std::atomic<decltype(&syscall_after_lookup)> next_syscall __asm__(
    "ptmon_next_syscall") = syscall_after_lookup;
long hooked_syscall(long number, long a, long b, long c, long d, long e,
                    long f) __asm__("ptmon_hooked_syscall");

namespace {

long call_next_syscall(long number, const Words& words) {
  const auto [a, b, c, d, e, f] = words;
  if (next().syscall != nullptr) return next().syscall(number, a, b, c, d, e, f);
  // An allocator that dlsym has called is starting up.
  const long result = os::enter_kernel(number, words);
  if (result >= 0 || result < -4095) return result;
  errno = static_cast<int>(-result);
  return -1;
}

long call_next_prctl(long number, const Words& words) {
  if (next().prctl == nullptr) return call_next_syscall(number, words);
  return next().prctl(static_cast<int>(words[0]), words[1], words[2], words[3], words[4]);
}

long syscall_after_lookup(long number, long a, long b, long c, long d, long e, long f) {
  if (const auto address = reinterpret_cast<uintptr_t>(next().syscall); address != 0)
    next_syscall = reinterpret_cast<decltype(&syscall_after_lookup)>(address);
  return call_next_syscall(number, {a, b, c, d, e, f});
}

// The kernel refuses some namespace changes to a process with a second thread. If ours is the only
// other one it leaves, and returns with the host's next thread.
template <typename Call>
auto retry_without_helper(Call call) {
  const int saved_errno = errno;
  const auto result = call();
  if (result == 0 || (errno != EINVAL && errno != EUSERS)) return result;
  if (threads.live() != 1 || !this_run.is_own_process() || !stop_helper()) return result;
  errno = saved_errno;
  return call();
}

template <typename Call>
auto change_root(Call call) {
  if (!initialize() || process.is_turned_off || !this_run.is_own_process()) return call();
  const os::Descriptor folder = jail_file.prepare();
  const auto result = call();
  const ErrnoScope keep_errno;
  // The helper copies the descriptor as it starts. A host that confines itself may have forbidden
  // new threads.
  if (jail_file.reserve(folder) && sandbox::own_chain() == nullptr && stop_helper()) start_helper();
  return result;
}

}  // namespace

long hooked_syscall(long number, long a, long b, long c, long d, long e, long f) {
  const Words words{a, b, c, d, e, f};
  const auto call = [&] { return call_next_syscall(number, words); };
  switch (static_cast<int>(number)) {
    case SYS_exit_group: dump_for_exit(static_cast<int>(a)); return call();
    case SYS_rt_sigprocmask:
      if (b != 0) doubt_hidden_signals();
      return call();
    case SYS_unshare:
    case SYS_setns: return retry_without_helper(call);
    case SYS_chroot: return change_root(call);
    default: return call_that_may_confine(call_next_syscall, static_cast<int>(number), words);
  }
}

PTMON_HOOK(int, unshare, (int flags)) {
  return retry_without_helper([&] { return next().unshare(flags); });
}

PTMON_HOOK(int, setns, (int descriptor, int type)) {
  return retry_without_helper([&] { return next().setns(descriptor, type); });
}

PTMON_HOOK(int, chroot, (const char* path)) {
  return change_root([&] { return next().chroot(path); });
}

PTMON_HOOK(int, prctl, (int option, long a, long b, long c, long d)) {
  return static_cast<int>(call_that_may_confine(call_next_prctl, SYS_prctl, {option, a, b, c, d}));
}

}  // namespace ptmon::collector
