// The calls that install a seccomp filter. Before the kernel gets it, the library gives up whatever
// the filter forbids; see sandbox/filters.h.

#include <linux/seccomp.h>

#include "collector/crash/ending.h"
#include "collector/hooks/errno_scope.h"
#include "collector/hooks/hook.h"
#include "collector/hooks/retreat.h"
#include "collector/lifecycle.h"
#include "collector/sandbox/unread_filters.h"
#include "collector/state/process.h"
#include "collector/state/self_memory.h"

namespace ptmon::collector {
namespace {

using Program = std::span<const sock_filter>;

// The kernel answers a bad pointer with EFAULT, so it must not be followed blindly. Where nothing
// at all can be read through the kernel, the host is trusted.
std::optional<Program> program_at(uintptr_t address) {
  const bool can_check = read_value<uintptr_t>(address_of(&address)).has_value();
  if (address == 0 || (can_check && !read_value<sock_fprog>(address))) return std::nullopt;
  const auto& header = *reinterpret_cast<const sock_fprog*>(address);
  if (header.len == 0 || header.len > BPF_MAXINSNS || header.filter == nullptr) return std::nullopt;
  const Program program(header.filter, header.len);
  for (size_t i = 0; can_check && i < program.size(); i += os::kPageSize / sizeof(sock_filter)) {
    if (!read_value<sock_filter>(address_of(&program[i]))) return std::nullopt;
  }
  if (can_check && !read_value<sock_filter>(address_of(&program.back()))) return std::nullopt;
  return program;
}

// The strict mode allows the library nothing, which the empty program stands for.
template <typename Call>
long install(bool is_strict, uint64_t flags, uintptr_t address, Call call) {
  std::optional<Program> program;
  {
    const ErrnoScope keep_errno;
    initialize();
    program = is_strict ? Program() : program_at(address);
    if (program) sandbox::note_unread_filters();
  }
  if (!program) return call();

  // A child of vfork shares the library's state, and must leave its parent's threads alone.
  const bool is_own = process.is_own_process();
  const bool is_for_all = is_own && (flags & SECCOMP_FILTER_FLAG_TSYNC) != 0;
  const sandbox::Filter* before = sandbox::own_chain();
  const sandbox::Filter* chain = sandbox::chain_with(*program);
  const sandbox::Filter* shared_before = nullptr;
  {
    const ErrnoScope keep_errno;
    if (is_own) retreat_before(chain, is_for_all);
    sandbox::set_own_chain(chain);
    if (is_for_all) shared_before = sandbox::set_every_chain(chain);
  }
  const long result = call();
  // A positive result is a listener's descriptor, or else a thread that could not take the filter.
  if (result < 0 || (result > 0 && (flags & SECCOMP_FILTER_FLAG_NEW_LISTENER) == 0)) {
    sandbox::set_own_chain(before);
    if (is_for_all) sandbox::set_every_chain(shared_before);
  }
  return result;
}

template <typename Call>
long control_process(int option, long mode, long program, Call call) {
  if (option != PR_SET_SECCOMP || (mode != SECCOMP_MODE_STRICT && mode != SECCOMP_MODE_FILTER))
    return call();
  return install(mode == SECCOMP_MODE_STRICT, 0, static_cast<uintptr_t>(program), call);
}

long syscall_after_lookup(long number, long a, long b, long c, long d, long e, long f);

}  // namespace

// syscall_entry.S jumps to these two. Allocators call it before any constructor has run.
[[gnu::used]] constinit std::atomic<decltype(&syscall_after_lookup)> next_syscall __asm__(
    "ptmon_next_syscall") = syscall_after_lookup;
long hooked_syscall(long number, long a, long b, long c, long d, long e,
                    long f) __asm__("ptmon_hooked_syscall");

namespace {

long syscall_after_lookup(long number, long a, long b, long c, long d, long e, long f) {
  if (const auto address = reinterpret_cast<uintptr_t>(next().syscall); address != 0) {
    next_syscall = reinterpret_cast<decltype(&syscall_after_lookup)>(address);
    return next().syscall(number, a, b, c, d, e, f);
  }
  // An allocator that dlsym has called is starting up.
  const long result = os::enter_kernel(number, {a, b, c, d, e, f});
  if (result >= 0 || result < -4095) return result;
  errno = static_cast<int>(-result);
  return -1;
}

}  // namespace

long hooked_syscall(long number, long a, long b, long c, long d, long e, long f) {
  const auto call = [&] { return syscall_after_lookup(number, a, b, c, d, e, f); };
  if (static_cast<int>(number) == SYS_exit_group) {
    dump_for_exit(static_cast<int>(a));
    return call();
  }
  if (static_cast<int>(number) == SYS_prctl)
    return control_process(static_cast<int>(a), static_cast<int>(b), c, call);
  const auto operation = static_cast<unsigned>(a);
  const auto flags = static_cast<unsigned>(b);
  // libseccomp tests for this system call by asking for the strict mode with a flag, which fails.
  const bool is_strict = operation == SECCOMP_SET_MODE_STRICT && flags == 0;
  if (!is_strict && operation != SECCOMP_SET_MODE_FILTER) return call();
  return install(is_strict, flags, static_cast<uintptr_t>(c), call);
}

PTMON_HOOK(int, prctl, (int option, long a, long b, long c, long d)) {
  return static_cast<int>(control_process(option, static_cast<int>(a), b, [&] {
    // An allocator may name its mappings as it starts up, inside dlsym.
    return next().prctl != nullptr ? next().prctl(option, a, b, c, d)
                                   : syscall_after_lookup(SYS_prctl, option, a, b, c, d, 0);
  }));
}

}  // namespace ptmon::collector
