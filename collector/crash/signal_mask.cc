#include "collector/crash/signal_mask.h"

#include "collector/crash/handlers.h"
#include "collector/state/process.h"
#include "collector/state/thread_table.h"

namespace ptmon::collector {
namespace {

uint64_t hideable_signals() {
  uint64_t signals = 0;
  for (const int signal : {SIGSEGV, SIGBUS, SIGFPE, SIGILL}) {
    if (host_has_default_action(signal)) signals |= signal_bit(signal);
  }
  return signals;
}

}  // namespace

void hide_blocked_faults() {
  uint64_t blocked = 0;
  os::sys(SYS_rt_sigprocmask, SIG_BLOCK, nullptr, &blocked, sizeof blocked);
  const uint64_t hidden = blocked & hideable_signals();
  if (hidden == 0 || current_thread == nullptr) return;
  current_thread->hidden_blocked_signals |= hidden;
  os::sys(SYS_rt_sigprocmask, SIG_UNBLOCK, &hidden, nullptr, sizeof hidden);
}

void block_hidden_faults() {
  if (current_thread == nullptr) return;
  const uint64_t hidden =
      std::exchange(current_thread->hidden_blocked_signals, 0) & hideable_signals();
  if (hidden != 0) os::sys(SYS_rt_sigprocmask, SIG_BLOCK, &hidden, nullptr, sizeof hidden);
}

int change_host_mask(ChangeMask change, int how, const sigset_t* set, sigset_t* previous) {
  ThreadSlot* self = current_thread;
  if (self == nullptr || !process.threaded) return change(how, set, previous);

  // A return from a handler restores the mask unseen, so a hidden bit can be stale. It must never
  // come to block a signal that the host has since begun to handle.
  const uint64_t before = self->hidden_blocked_signals & hideable_signals();
  uint64_t after = before;
  sigset_t passed_on;
  if (set != nullptr) {
    passed_on = *set;
    const uint64_t named = first_word(passed_on);
    const uint64_t hidden = named & hideable_signals();
    if (how == SIG_UNBLOCK) after &= ~named;
    if (how == SIG_BLOCK) after |= hidden;
    if (how == SIG_SETMASK) after = hidden;
    if (after != before && !process.is_own_process()) return change(how, set, previous);
    if (how != SIG_UNBLOCK) first_word(passed_on) &= ~hidden;
  }
  self->hidden_blocked_signals = after;
  const int result = change(how, set != nullptr ? &passed_on : nullptr, previous);
  if (result == 0 && previous != nullptr) first_word(*previous) |= before;
  return result;
}

}  // namespace ptmon::collector
