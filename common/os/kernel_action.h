// A signal's disposition as the kernel has it, which is not as libc does. libc also hides the two
// signals that it keeps for itself. Signal-safe.
#pragma once

#include <csignal>
#include <cstdint>

#include "common/os/syscall.h"

namespace ptmon::os {

// The default value is the default action.
struct KernelAction {
  void (*handler)(int, siginfo_t*, void*) = nullptr;
  uint64_t flags = 0;
  void (*restorer)() = nullptr;
  uint64_t mask = 0;

  [[nodiscard]] bool has_handler() const {
    return reinterpret_cast<uintptr_t>(handler) > reinterpret_cast<uintptr_t>(SIG_IGN);
  }
};

// Both return whether the kernel agreed.
inline bool read_action(int signal, KernelAction& action) {
  return sys(SYS_rt_sigaction, signal, nullptr, &action, sizeof action.mask) == 0;
}
inline bool set_action(int signal, const KernelAction& action) {
  return sys(SYS_rt_sigaction, signal, &action, nullptr, sizeof action.mask) == 0;
}

}  // namespace ptmon::os
