#include "collector/crash/signal_mask.h"

#include "collector/crash/handlers.h"
#include "collector/host/process.h"
#include "common/os/kernel_action.h"

namespace ptmon::collector {
namespace {

constexpr std::array kFaultSignals{SIGSEGV, SIGBUS, SIGFPE, SIGILL, SIGTRAP};

// The kernel drops the first two from a mask, and glibc the two that it keeps for itself.
constexpr uint64_t kUnblockable =
    signal_bit(SIGKILL) | signal_bit(SIGSTOP) | signal_bit(32) | signal_bit(33);

[[gnu::tls_model("initial-exec")]] constinit thread_local HiddenSignals hidden;
[[gnu::tls_model("initial-exec")]] constinit thread_local uint64_t blocked_at_fork = 0;

uint64_t fault_signals_where(bool (*holds)(int signal)) {
  uint64_t signals = 0;
  for (const int signal : kFaultSignals) signals |= holds(signal) ? signal_bit(signal) : 0;
  return signals;
}

uint64_t change_kernel_mask(int how, uint64_t signals) {
  uint64_t before = 0;
  os::sys(SYS_rt_sigprocmask, how, &signals, &before, sizeof before);
  return before & ~kUnblockable;
}

HiddenSignals unless_stale(HiddenSignals state, uint64_t kernel_mask) {
  return (state.sentinel & ~kernel_mask) == 0 ? state : HiddenSignals();
}

// Without a sentinel, the kernel has to keep a signal from the host's handler.
void block_what_needs_a_sentinel(uint64_t just_blocked) {
  const uint64_t handled = just_blocked & fault_signals_where(host_has_handler);
  if (hidden.sentinel != 0 || handled == 0) return;
  change_kernel_mask(SIG_BLOCK, handled);
  hidden.signals &= ~handled;
  hidden.kernel_mask |= handled;
}

// `named` is the host's set, and `withheld` the part of it that the kernel was not given.
void note_change(int how, uint64_t named, uint64_t withheld, uint64_t kernel_before) {
  uint64_t signals = withheld;
  uint64_t kernel_after = named & ~withheld & ~kUnblockable;
  if (how == SIG_BLOCK) {
    signals |= hidden.signals;
    kernel_after |= kernel_before;
  } else if (how == SIG_UNBLOCK) {
    signals = hidden.signals & ~named;
    kernel_after = kernel_before & ~named;
  }
  const bool hides_more = (signals & ~hidden.signals) != 0;
  hidden = {.signals = signals,
            .sentinel = kernel_after & (hides_more ? ~kernel_before : hidden.sentinel),
            .kernel_mask = kernel_after,
            .is_doubted = hidden.is_doubted && signals != withheld};
  block_what_needs_a_sentinel(withheld);
}

// Inside such a handler the kernel would block the sentinel again, after the host had undone it.
bool some_handler_blocks_sentinel_but_not(int signal) {
  for (int other = 1; other < _NSIG; ++other) {
    os::KernelAction action;
    os::read_action(other, action);
    const uint64_t blocked = action.mask | signal_bit(other);
    if (action.has_handler() && (hidden.sentinel & ~blocked) == 0 &&
        (blocked & signal_bit(signal)) == 0)
      return true;
  }
  return false;
}

bool is_sure_of(uint64_t kernel_mask) {
  return hidden.sentinel != 0 && !hidden.is_doubted &&
         (kernel_mask & ~kUnblockable) == hidden.kernel_mask;
}

}  // namespace

HiddenSignals hidden_signals() { return hidden; }

void hide_blocked_faults(HiddenSignals inherited) {
  const uint64_t kernel_mask = change_kernel_mask(SIG_BLOCK, 0);
  hidden = unless_stale(inherited, kernel_mask);
  const uint64_t blocked = kernel_mask & fault_signals_where(intercepts);
  if (blocked == 0) return;
  const uint64_t others = kernel_mask & ~blocked;
  hidden = {.signals = hidden.signals | blocked, .sentinel = others, .kernel_mask = others};
  change_kernel_mask(SIG_UNBLOCK, blocked);
  block_what_needs_a_sentinel(blocked);
}

void doubt_hidden_signals() { hidden.is_doubted = true; }

void block_hidden_faults() {
  hidden.signals &= ~fault_signals_where(host_has_handler);
  if (hidden.signals != 0 && is_sure_of(change_kernel_mask(SIG_BLOCK, 0))) {
    change_kernel_mask(SIG_BLOCK, hidden.signals);
    blocked_at_fork = hidden.signals;
  }
  hidden = {};
}

void reopen_for_handler(int signal) {
  if ((blocked_at_fork & signal_bit(signal)) == 0) return;
  blocked_at_fork &= ~signal_bit(signal);
  change_kernel_mask(SIG_UNBLOCK, signal_bit(signal));
}

bool seems_blocked(int signal, uint64_t kernel_mask) {
  return (unless_stale(hidden, kernel_mask).signals & signal_bit(signal)) != 0 &&
         (hidden.sentinel != 0 || !host_has_handler(signal));
}

bool is_certainly_blocked(int signal, uint64_t kernel_mask) {
  return seems_blocked(signal, kernel_mask) && is_sure_of(kernel_mask) &&
         !some_handler_blocks_sentinel_but_not(signal);
}

void stop_hiding(int signal) {
  hidden.signals &= ~signal_bit(signal);
  hidden.kernel_mask |= signal_bit(signal);
}

int change_host_mask(ChangeMask change, int how, const sigset_t* set, sigset_t* previous) {
  if (!this_run.threaded) return change(how, set, previous);
  sigset_t passed_on{};
  if (set != nullptr) passed_on = *set;
  const uint64_t named = first_word(passed_on);
  const uint64_t withheld = how == SIG_UNBLOCK ? 0 : named & fault_signals_where(intercepts);
  // A child of vfork shares this thread's state, and is about to execute a program.
  if ((withheld | hidden.signals) == 0 || !this_run.is_own_process())
    return change(how, set, previous);

  first_word(passed_on) &= ~withheld;
  sigset_t own_previous{};
  if (previous == nullptr) previous = &own_previous;
  if (const int result = change(how, set != nullptr ? &passed_on : nullptr, previous); result != 0)
    return result;
  const uint64_t kernel_before = first_word(*previous) & ~kUnblockable;
  hidden = unless_stale(hidden, kernel_before);
  first_word(*previous) |= hidden.signals;
  if (set != nullptr) note_change(how, named, withheld, kernel_before);
  return 0;
}

}  // namespace ptmon::collector
