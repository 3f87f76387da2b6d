// The hooks of prctl, and of those numbers of syscall() that syscall_entry.S sends here.

#include "collector/crash/ending.h"
#include "collector/crash/signal_mask.h"
#include "collector/hooks/hook.h"
#include "collector/hooks/namespaces.h"
#include "collector/hooks/seccomp.h"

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

PTMON_HOOK(int, prctl, (int option, long a, long b, long c, long d)) {
  return static_cast<int>(call_that_may_confine(call_next_prctl, SYS_prctl, {option, a, b, c, d}));
}

}  // namespace ptmon::collector
