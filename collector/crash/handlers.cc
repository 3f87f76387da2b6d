#include "collector/crash/handlers.h"

#include <algorithm>
#include <array>

#include "collector/crash/ending.h"
#include "collector/crash/go_runtime.h"
#include "collector/crash/signal_mask.h"
#include "collector/dump/positions.h"
#include "collector/host/process.h"
#include "collector/loader/next_symbols.h"
#include "collector/rollback/recover.h"
#include "collector/sandbox/parts.h"
#include "collector/state/stub_map.h"
#include "collector/state/thread_table.h"
#include "collector/state/trace_log.h"
#include "common/os/syscall.h"

namespace ptmon::collector {
namespace {

constexpr std::array kCrashSignals{SIGSEGV, SIGBUS, SIGFPE, SIGILL, SIGABRT, SIGTRAP, SIGSYS};

constinit std::array<struct sigaction, SIGSYS + 1> host_actions{};
constinit std::atomic<bool> installed = false;
constinit std::atomic<bool> catches_only_one_abort = false;

// The host believes that this signal is blocked, so make it so and leave it pending.
void leave_pending(siginfo_t& info, ucontext_t& context) {
  stop_hiding(info.si_signo);
  first_word(context.uc_sigmask) |= signal_bit(info.si_signo);
  if (info.si_code == SI_TKILL) {
    queue_to_self(info);
  } else if (os::sys(SYS_rt_sigqueueinfo, os::process_id(), info.si_signo, &info) != 0) {
    os::sys(SYS_kill, os::process_id(), info.si_signo);
  }
}

// The kernel delivers these even if they are blocked or ignored, and then by the default action.
bool is_forced(const siginfo_t& info) {
  constexpr int kPerfTrap = 6;
  return info.si_code > 0 && !(info.si_signo == SIGBUS && info.si_code == BUS_MCEERR_AO) &&
         !(info.si_signo == SIGTRAP && info.si_code == kPerfTrap);
}

bool was_sent_while_blocked(const siginfo_t& info, ucontext_t& context) {
  return !is_forced(info) && seems_blocked(info.si_signo, first_word(context.uc_sigmask));
}

// True once for each abort, since a host may jump out of its handler and live on.
bool take_abort_in_progress() {
  static constinit std::atomic<const AbortMessage*> last_message = nullptr;
  const AbortMessage* message = process.abort_message != nullptr ? *process.abort_message : nullptr;
  const bool has_new_message = last_message.exchange(message) != message;
  return (current_thread != nullptr && std::exchange(current_thread->crash.aborting, false)) ||
         has_new_message;
}

uint64_t fault_key_of(const ucontext_t& context) {
  const greg_t* registers = context.uc_mcontext.gregs;
  return static_cast<uint64_t>(registers[REG_RIP]) ^ static_cast<uint64_t>(registers[REG_RSP])
                                                         << 16;
}

// Makes a fault in a probe's stub look like that of the program's own instruction. The thread can
// go on from there too.
void leave_stub(siginfo_t& info, ucontext_t& context) {
  greg_t* registers = context.uc_mcontext.gregs;
  const auto pc = static_cast<uintptr_t>(registers[REG_RIP]);
  const StubMap::Row* row =
      is_forced(info) && info.si_signo != SIGTRAP ? stub_map.find(pc) : nullptr;
  if (row == nullptr) return;
  if (row->has_pushed_rax)
    registers[REG_RAX] = *reinterpret_cast<const greg_t*>(registers[REG_RSP]);
  registers[REG_RSP] += row->depth;
  registers[REG_RIP] = static_cast<greg_t>(row->original);
  if (reinterpret_cast<uintptr_t>(info.si_addr) == pc)
    info.si_addr = reinterpret_cast<void*>(row->original);
}

void end_by_signal(siginfo_t* info, ucontext_t& context) {
  dump_for_signal(*info, context);
  die_of_signal(*info, context);
}

void on_fatal_signal(int, siginfo_t* info, void* raw_context) {
  auto& context = *static_cast<ucontext_t*>(raw_context);
  leave_stub(*info, context);
  if (was_sent_while_blocked(*info, context)) return leave_pending(*info, context);
  // The kernel drops a sent signal that would kill a container's first process.
  if (info->si_code <= 0 && os::process_id() == 1 && !take_abort_in_progress()) return;

  // A handler that has seen this fault and passed it on has had effects, such as a crash report.
  const bool was_handled =
      current_thread != nullptr &&
      std::exchange(current_thread->crash.handled_fault, 0) == fault_key_of(context);
  if (!was_handled && recover_from_signal(*info, context) == RecoveryResult::kResumes) return;
  end_by_signal(info, context);
}

// The host's handler may report a crash at length before the process ends. But it may also be
// routine, as in a JVM, so the traces are stopped for it only now and then.
void stop_traces_for_handler(const ucontext_t& context) {
  static constinit std::atomic<uint64_t> next_time = 0;
  if (!this_run.is_active(format::kPt)) return;
  const uint64_t time = os::now();
  if (time < next_time || !this_run.is_own_process()) return;
  next_time = time + 60 * os::kSecond;
  const format::Registers position = registers_of(context);
  trace_log.stop(os::kSecond, &position);
}

void on_handled_signal(int signal, siginfo_t* info, void* context) {
  const struct sigaction action = host_actions[signal];
  auto& interrupted = *static_cast<ucontext_t*>(context);
  leave_stub(*info, interrupted);
  if (was_sent_while_blocked(*info, interrupted)) return leave_pending(*info, interrupted);
  const bool is_passed_over = action.sa_handler == SIG_IGN ||
                              is_certainly_blocked(signal, first_word(interrupted.uc_sigmask));
  if (action.sa_handler == SIG_DFL || (is_passed_over && is_forced(*info)))
    return on_fatal_signal(signal, info, context);
  const bool is_abort = signal == SIGABRT && info->si_code == SI_TKILL && take_abort_in_progress();
  // abort goes on to kill the process by calls that no hook sees.
  if (action.sa_handler == SIG_IGN) return is_abort ? dump_for_signal(*info, interrupted) : void();
  stop_traces_for_handler(interrupted);
  const RecoveryResult result = process.options.recover_first
                                    ? recover_from_signal(*info, interrupted)
                                    : RecoveryResult::kFails;
  if (result == RecoveryResult::kResumes) return;
  if (current_thread != nullptr) current_thread->crash.handled_fault = fault_key_of(interrupted);
  if ((action.sa_flags & SA_RESETHAND) != 0) {
    struct sigaction reset = action;
    reset.sa_handler = SIG_DFL;
    host_actions[signal] = reset;
    if (sandbox::can_run(sandbox::Part::kCrashHandlers))
      exchange_host_action(signal, &reset, nullptr);
  }
  if (is_fatal_in_go(action.sa_handler, *info, interrupted, is_abort))
    dump_for_signal(*info, interrupted, /*is_dying=*/false);
  // The kernel too passes all three arguments to either kind of handler.
  action.sa_sigaction(signal, info, context);
  if (is_abort) dump_for_signal(*info, interrupted);
  if (result == RecoveryResult::kMustEnd) end_by_signal(info, interrupted);
}

struct sigaction interposed_action(int signal, const struct sigaction& host) {
  struct sigaction ours = host;
  if (host.sa_handler == SIG_DFL || host.sa_handler == SIG_IGN) {
    ours.sa_sigaction = host.sa_handler == SIG_DFL ? on_fatal_signal : on_handled_signal;
    ours.sa_flags = SA_SIGINFO | SA_ONSTACK | SA_RESTART;
    first_word(ours.sa_mask) = ~uint64_t{0};
    if (signal == SIGABRT && host.sa_handler == SIG_DFL && catches_only_one_abort) {
      ours.sa_flags |= static_cast<int>(SA_RESETHAND | SA_NODEFER);
      first_word(ours.sa_mask) &= ~signal_bit(SIGABRT);
    }
  } else {
    ours.sa_sigaction = on_handled_signal;
    ours.sa_flags = (host.sa_flags | SA_SIGINFO) & ~static_cast<int>(SA_RESETHAND);
  }
  return ours;
}

void remember_host_action(int signal, const struct sigaction& action) {
  host_actions[signal] = action;
  note_host_handler(signal, action.sa_handler);
  if (signal == SIGABRT) has_abort_handler = host_has_handler(signal);
  if (host_has_handler(signal)) reopen_for_handler(signal);
}

bool is_ours(const struct sigaction& action) {
  return action.sa_sigaction == on_fatal_signal || action.sa_sigaction == on_handled_signal;
}

}  // namespace

void install_crash_handlers() {
  if (installed.exchange(true)) return;
  for (const int signal : kCrashSignals) {
    struct sigaction host {};
    if (next_symbols.sigaction(signal, nullptr, &host) == 0) {
      exchange_host_action(signal, &host, nullptr);
    }
  }
}

void remove_crash_handlers() {
  restore_host_actions();
  installed = false;
}

void catch_only_one_abort() {
  if (!installed || !sandbox::can_run(sandbox::Part::kCrashHandlers)) return;
  catches_only_one_abort = true;
  struct sigaction host {};
  if (exchange_host_action(SIGABRT, nullptr, &host) == 0)
    exchange_host_action(SIGABRT, &host, nullptr);
}

void restore_host_actions() {
  if (!installed || !sandbox::can_run(sandbox::Part::kCrashHandlers)) return;
  for (const int signal : kCrashSignals) {
    struct sigaction real {};
    if (next_symbols.sigaction(signal, nullptr, &real) == 0 && is_ours(real))
      next_symbols.sigaction(signal, &host_actions[signal], nullptr);
  }
}

bool intercepts(int signal) {
  return installed &&
         std::find(kCrashSignals.begin(), kCrashSignals.end(), signal) != kCrashSignals.end();
}

int exchange_host_action(int signal, const struct sigaction* action, struct sigaction* previous) {
  const struct sigaction believed = host_actions[signal];
  struct sigaction ours {};
  if (action != nullptr) {
    // A child of vfork shares the table with its parent, so it gets its action as it is.
    const bool wraps = this_run.is_own_process() && !is_ours(*action);
    ours = wraps ? interposed_action(signal, *action) : *action;
    if (wraps) remember_host_action(signal, *action);
  }
  struct sigaction real {};
  const int result = next_symbols.sigaction(signal, action != nullptr ? &ours : nullptr, &real);
  if (result == 0 && previous != nullptr) *previous = is_ours(real) ? believed : real;
  return result;
}

bool host_has_handler(int signal) {
  return host_actions[signal].sa_handler != SIG_DFL && host_actions[signal].sa_handler != SIG_IGN;
}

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
