#pragma once

#include <cerrno>
#include <csignal>
#include <cstdint>

#include "common/os/syscall.h"

namespace ptmon::collector {

class ErrnoScope {
 public:
  ErrnoScope() = default;
  ErrnoScope(const ErrnoScope&) = delete;
  ErrnoScope& operator=(const ErrnoScope&) = delete;
  ~ErrnoScope() { errno = saved_; }

 private:
  int saved_ = errno;
};

// Sets the thread's signal mask for a while. Signal-safe.
class SignalScope {
 public:
  static constexpr uint64_t kAll = ~uint64_t{0};
  // While a thread waits, signal 33 stays open: for set*id, and for another thread's dump.
  static constexpr uint64_t kAllButStop = ~(uint64_t{1} << 32);

  explicit SignalScope(uint64_t blocked) {
    os::sys(SYS_rt_sigprocmask, SIG_SETMASK, &blocked, &saved_, sizeof blocked);
  }
  SignalScope(const SignalScope&) = delete;
  SignalScope& operator=(const SignalScope&) = delete;
  ~SignalScope() { os::sys(SYS_rt_sigprocmask, SIG_SETMASK, &saved_, nullptr, sizeof saved_); }

 private:
  uint64_t saved_ = 0;
};

// The host's stacks may have no room to spare. No handler of the host's may run on ours.
template <typename Work>
void run_on_stack(std::byte* top, Work work) {
  const SignalScope quiet(SignalScope::kAll);
  void (*run)(Work*) = [](Work* given) { (*given)(); };
  Work* argument = &work;
  asm volatile("xchg %%rsp, %%rbx; call *%%rax; mov %%rbx, %%rsp"
               : "+a"(run), "+b"(top), "+D"(argument)
               :
               : "rcx", "rdx", "rsi", "r8", "r9", "r10", "r11", "xmm0", "xmm1", "xmm2", "xmm3",
                 "xmm4", "xmm5", "xmm6", "xmm7", "xmm8", "xmm9", "xmm10", "xmm11", "xmm12", "xmm13",
                 "xmm14", "xmm15", "cc", "memory");
}

}  // namespace ptmon::collector
