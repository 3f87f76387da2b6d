// Keeps our crash handlers, signal stacks and open fault signals out of the host's sight.

#include "collector/crash/go_runtime.h"
#include "collector/crash/handlers.h"
#include "collector/crash/signal_mask.h"
#include "collector/hooks/hook.h"
#include "collector/host/process.h"

namespace ptmon::collector {
namespace {

sighandler_t exchange_handler(int signal, sighandler_t handler, unsigned flags) {
  struct sigaction action {};
  struct sigaction previous {};
  action.sa_handler = handler;
  action.sa_flags = static_cast<int>(flags);
  if ((flags & SA_NODEFER) == 0) first_word(action.sa_mask) = signal_bit(signal);
  return exchange_host_action(signal, &action, &previous) == 0 ? previous.sa_handler : SIG_ERR;
}

sighandler_t set_one_shot_handler(int signal, sighandler_t handler) {
  if (!intercepts(signal) || handler == SIG_ERR) return next().sysv_signal(signal, handler);
  return exchange_handler(signal, handler, SA_RESETHAND | SA_NODEFER);
}

// With -fsplit-stack, libgcc changes the mask in the prologue of any function, and relies on libc
// to leave that function's floating-point arguments in their registers.
[[gnu::target("general-regs-only"), gnu::noinline]] int change_mask_keeping_vectors(
    ChangeMask change, int how, const sigset_t* set, sigset_t* previous) {
  alignas(16) char saved[8 * 16];
  asm volatile(".irp n, 0, 1, 2, 3, 4, 5, 6, 7; movaps %%xmm\\n, 16 * \\n(%0); .endr"
               :
               : "r"(saved)
               : "memory");
  const int result = change_host_mask(change, how, set, previous);
  asm volatile(".irp n, 0, 1, 2, 3, 4, 5, 6, 7; movaps 16 * \\n(%0), %%xmm\\n; .endr"
               :
               : "r"(saved)
               : "memory");
  return result;
}

}  // namespace

PTMON_HOOK(int, sigaction,
           (int signal, const struct sigaction* action, struct sigaction* previous)) {
  if (intercepts(signal)) return exchange_host_action(signal, action, previous);
  if (action != nullptr) note_host_handler(signal, action->sa_handler);
  return next().sigaction(signal, action, previous);
}

PTMON_HOOK(sighandler_t, signal, (int signal, sighandler_t handler)) {
  if (handler != SIG_ERR) note_host_handler(signal, handler);
  if (!intercepts(signal) || handler == SIG_ERR) return next().signal(signal, handler);
  return exchange_handler(signal, handler, SA_RESTART);
}

PTMON_HOOK(sighandler_t, sysv_signal, (int signal, sighandler_t handler)) {
  return set_one_shot_handler(signal, handler);
}

// What signal() becomes in a program compiled as strict ISO C.
PTMON_HOOK_AS("__sysv_signal", sighandler_t, iso_signal, (int signal, sighandler_t handler)) {
  return set_one_shot_handler(signal, handler);
}

PTMON_HOOK(int, sigaltstack, (const stack_t* stack, stack_t* previous)) {
  const int result = next().sigaltstack(stack, previous);
  if (result == 0 && previous != nullptr && is_our_signal_stack(*previous)) {
    *previous = {nullptr, SS_DISABLE, 0};
  }
  // The host may have just turned off its own.
  if (result == 0 && stack != nullptr && intercepts(SIGSEGV) && this_run.leaves_dumps())
    attach_signal_stack();
  return result;
}

PTMON_HOOK(int, pthread_sigmask, (int how, const sigset_t* set, sigset_t* previous)) {
  return change_mask_keeping_vectors(next().pthread_sigmask, how, set, previous);
}

PTMON_HOOK(int, sigprocmask, (int how, const sigset_t* set, sigset_t* previous)) {
  return change_mask_keeping_vectors(next().sigprocmask, how, set, previous);
}

PTMON_HOOK(int, sigrelse, (int signal)) {
  doubt_hidden_signals();
  return next().sigrelse(signal);
}

// A context brings its own mask. Both are tail calls, which leave no frame in the saved context.
PTMON_HOOK(int, setcontext, (const ucontext_t* context)) {
  doubt_hidden_signals();
  return next().setcontext(context);
}

PTMON_HOOK(int, swapcontext, (ucontext_t * saved, const ucontext_t* context)) {
  doubt_hidden_signals();
  return next().swapcontext(saved, context);
}

}  // namespace ptmon::collector
