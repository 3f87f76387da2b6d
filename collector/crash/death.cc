#include "collector/crash/death.h"

#include "collector/crash/signal_mask.h"
#include "collector/sandbox/parts.h"
#include "collector/state/helper_call.h"
#include "common/os/kernel_action.h"
#include "common/os/syscall.h"

namespace ptmon::collector {
namespace {

// A container's first process ignores a signal that it sends itself. A fault comes again by
// itself, but a trap needs its instruction to run again.
void repeat_trap(const siginfo_t& info, ucontext_t& context) {
  greg_t* registers = context.uc_mcontext.gregs;
  if (info.si_signo == SIGTRAP && info.si_code == SI_KERNEL) registers[REG_RIP] -= 1;
  if (info.si_signo == SIGSYS && info.si_code > 0) {
    registers[REG_RIP] -= 2;
    registers[REG_RAX] = info.si_syscall;
  }
}

// The handler has the signal blocked, and the kernel answers a blocked fault by killing the
// process. That needs no system call. The signals that no instruction raises become SIGSEGV.
void fault_in_handler(int signal) {
  if (signal == SIGILL) asm volatile("ud2");
  if (signal == SIGTRAP) asm volatile("int3");
  if (signal == SIGFPE) asm volatile("xor %%ecx, %%ecx; div %%ecx" : : : "rax", "rcx", "rdx", "cc");
  asm volatile("hlt");
}

void die_without_system_calls(siginfo_t& info) {
  // See catch_only_one_abort.
  if (info.si_signo == SIGABRT) queue_to_self(info);
  run_on_helper([&] {
    const uint64_t signal = signal_bit(info.si_signo);
    os::set_action(info.si_signo, {});
    queue_to_self(info);
    os::sys(SYS_rt_sigprocmask, SIG_UNBLOCK, &signal, nullptr, sizeof signal);
  });
  fault_in_handler(info.si_signo);
}

}  // namespace

void queue_to_self(siginfo_t& info) {
  const uint32_t pid = os::process_id();
  if (os::sys(SYS_rt_tgsigqueueinfo, pid, os::thread_id(), info.si_signo, &info) != 0)
    os::sys(SYS_tgkill, pid, os::thread_id(), info.si_signo);
}

void die_of_signal(siginfo_t& info, ucontext_t& context) {
  if (!sandbox::can_run(sandbox::Part::kCrashHandlers)) return die_without_system_calls(info);
  // The signal arrives again as the handler returns, with its own details and the registers of the
  // fault. So the exit status and the core file are the ones that it would have given.
  os::set_action(info.si_signo, {});
  first_word(context.uc_sigmask) &= ~signal_bit(info.si_signo);
  if (os::process_id() == 1) repeat_trap(info, context);
  queue_to_self(info);
}

}  // namespace ptmon::collector
