// Keeps our handler, our signal stacks and the open fault signals out of the program's sight.

#include <atomic>
#include <cerrno>

#include "common/os/syscall.h"
#include "lab/runtime/probes/probes.h"
#include "lab/runtime/probes/signals.h"
#include "lab/runtime/probes/survey.h"
#include "lab/runtime/state.h"

namespace ptmon::lab::runtime {
namespace {

// The program's handlers for SIGSEGV run on it too. Its pages are touched only then.
constexpr size_t kSignalStackSize = 1 << 20;
[[gnu::tls_model("initial-exec")]] constinit thread_local std::byte* signal_stack = nullptr;

constinit std::atomic<uint64_t> interrupting = 0;

int as_libc(long result) {
  if (result >= 0) return 0;
  errno = static_cast<int>(-result);
  return -1;
}

void use_own_signal_stack() {
  const stack_t stack{signal_stack, 0, kSignalStackSize};
  if (signal_stack != nullptr) os::sys(SYS_sigaltstack, &stack, nullptr);
}

// Returns the negated error number.
long change_mask(int how, const uint64_t* set, uint64_t* previous) {
  constexpr uint64_t kLibcsOwn = signal_bit(__SIGRTMIN) | signal_bit(__SIGRTMIN + 1);
  constexpr uint64_t kUnblockable = signal_bit(SIGKILL) | signal_bit(SIGSTOP);
  const uint64_t hidden = are_handlers_installed() && set != nullptr ? *set & kFaultSignals : 0;
  const uint64_t real =
      set != nullptr ? *set & ~(kLibcsOwn | (how == SIG_UNBLOCK ? 0 : hidden)) : 0;
  uint64_t old = 0;
  const long result =
      os::sys(SYS_rt_sigprocmask, how, set != nullptr ? &real : nullptr, &old, sizeof old);
  if (result != 0) return result;
  const uint64_t old_hidden = hidden_mask.rest == old ? hidden_mask.faults : 0;
  if (set != nullptr) {
    hidden_mask = {hidden, real};
    if (how == SIG_BLOCK) hidden_mask = {old_hidden | hidden, old | real};
    if (how == SIG_UNBLOCK) hidden_mask = {old_hidden & ~hidden, old & ~real};
    hidden_mask.rest &= ~kUnblockable;
  }
  if (previous != nullptr) *previous = old | old_hidden;
  return 0;
}

long change_mask_by_set(int how, const sigset_t* set, sigset_t* previous) {
  return change_mask(how, set != nullptr ? set->__val : nullptr,
                     previous != nullptr ? previous->__val : nullptr);
}

int change_mask_by_word(int how, int word) {
  const uint64_t set = static_cast<uint32_t>(word);
  uint64_t previous = 0;
  change_mask(how, &set, &previous);
  return static_cast<int>(previous);
}

sighandler_t exchange_handler(int signal, sighandler_t handler, bool is_one_shot) {
  if (handler == SIG_ERR || signal < 1 || signal >= NSIG) {
    errno = EINVAL;
    return SIG_ERR;
  }
  struct sigaction action {};
  struct sigaction previous {};
  action.sa_handler = handler;
  if (is_one_shot) {
    action.sa_flags = static_cast<int>(SA_RESETHAND | SA_NODEFER);
  } else {
    action.sa_flags = (interrupting & signal_bit(signal)) != 0 ? 0 : SA_RESTART;
    action.sa_mask.__val[0] = signal_bit(signal);
  }
  return exchange_action(signal, &action, &previous) == 0 ? previous.sa_handler : SIG_ERR;
}

}  // namespace

void prepare_thread_for_probes(uint32_t number) {
  open_fault_signals();
  signal_stack = os::map_pages(kSignalStackSize);
  // An earlier constructor may have given the first thread a stack of its own.
  stack_t current{nullptr, SS_DISABLE, 0};
  if (number == 1) os::sys(SYS_sigaltstack, nullptr, &current);
  if (current.ss_flags == SS_DISABLE) use_own_signal_stack();
  if (number != 1) survey_own_stack();
}

void release_thread_from_probes() {
  stack_t current{};
  const stack_t none{nullptr, SS_DISABLE, 0};
  if (signal_stack == nullptr || os::sys(SYS_sigaltstack, nullptr, &current) != 0) return;
  if (current.ss_sp == signal_stack && os::sys(SYS_sigaltstack, &none, nullptr) != 0) return;
  os::sys(SYS_munmap, std::exchange(signal_stack, nullptr), kSignalStackSize);
}

PTMON_LAB_HOOK(int, sigaction,
               (int signal, const struct sigaction* action, struct sigaction* previous)) {
  return exchange_action(signal, action, previous);
}

PTMON_LAB_HOOK(sighandler_t, signal, (int signal, sighandler_t handler)) {
  return exchange_handler(signal, handler, false);
}

PTMON_LAB_HOOK(sighandler_t, bsd_signal, (int signal, sighandler_t handler)) {
  return exchange_handler(signal, handler, false);
}

PTMON_LAB_HOOK(sighandler_t, sysv_signal, (int signal, sighandler_t handler)) {
  return exchange_handler(signal, handler, true);
}

// What signal() becomes in a program compiled as strict ISO C.
PTMON_LAB_HOOK(sighandler_t, __sysv_signal, (int signal, sighandler_t handler)) {
  return exchange_handler(signal, handler, true);
}

PTMON_LAB_HOOK(int, siginterrupt, (int signal, int interrupts)) {
  struct sigaction action {};
  if (exchange_action(signal, nullptr, &action) != 0) return -1;
  if (interrupts != 0) {
    interrupting |= signal_bit(signal);
    action.sa_flags &= ~SA_RESTART;
  } else {
    interrupting &= ~signal_bit(signal);
    action.sa_flags |= SA_RESTART;
  }
  return exchange_action(signal, &action, nullptr);
}

PTMON_LAB_HOOK(int, sigaltstack, (const stack_t* stack, stack_t* previous)) {
  const bool disables = stack != nullptr && (stack->ss_flags & SS_DISABLE) != 0;
  if (as_libc(os::sys(SYS_sigaltstack, stack, previous)) != 0) return -1;
  if (previous != nullptr && previous->ss_sp == signal_stack) *previous = {nullptr, SS_DISABLE, 0};
  if (disables) use_own_signal_stack();
  return 0;
}

PTMON_LAB_HOOK(int, pthread_sigmask, (int how, const sigset_t* set, sigset_t* previous)) {
  return static_cast<int>(-change_mask_by_set(how, set, previous));
}

PTMON_LAB_HOOK(int, sigprocmask, (int how, const sigset_t* set, sigset_t* previous)) {
  return as_libc(change_mask_by_set(how, set, previous));
}

PTMON_LAB_HOOK(int, sigblock, (int word)) { return change_mask_by_word(SIG_BLOCK, word); }
PTMON_LAB_HOOK(int, sigsetmask, (int word)) { return change_mask_by_word(SIG_SETMASK, word); }

}  // namespace ptmon::lab::runtime
