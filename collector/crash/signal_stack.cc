#include "collector/crash/signal_stack.h"

#include "collector/state/thread_table.h"
#include "common/os/syscall.h"

namespace ptmon::collector {

void attach_signal_stack() {
  stack_t current{};
  if (current_thread == nullptr || os::sys(SYS_sigaltstack, nullptr, &current) != 0 ||
      (current.ss_flags & SS_DISABLE) == 0) {
    return;
  }
  const stack_t ours{current_thread->signal_stack.data(), 0, current_thread->signal_stack.size()};
  os::sys(SYS_sigaltstack, &ours, nullptr);
}

void detach_signal_stack() {
  stack_t current{};
  if (os::sys(SYS_sigaltstack, nullptr, &current) != 0 || !is_our_signal_stack(current)) return;
  const stack_t none{nullptr, SS_DISABLE, 0};
  os::sys(SYS_sigaltstack, &none, nullptr);
}

bool is_our_signal_stack(const stack_t& stack) {
  return current_thread != nullptr && stack.ss_sp == current_thread->signal_stack.data();
}

}  // namespace ptmon::collector
