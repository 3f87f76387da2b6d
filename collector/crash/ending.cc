#include "collector/crash/ending.h"

#include "collector/crash/signal_mask.h"
#include "collector/dump/dump_writer.h"
#include "collector/host/helper_link.h"
#include "collector/host/process.h"
#include "collector/host/scopes.h"
#include "collector/rollback/recover.h"
#include "collector/rollback/reports.h"
#include "collector/sandbox/parts.h"
#include "collector/state/trace_log.h"
#include "common/os/kernel_action.h"
#include "common/os/syscall.h"

namespace ptmon::collector {
namespace {

constexpr uint64_t kLongestWait = 5 * os::kSecond;

// Ample for an exit to finish, unless something blocks it.
constexpr uint64_t kHeadStart = 50 * os::kMillisecond;

PTMON_PER_RUN std::atomic<uint32_t> ending_thread = 0;
PTMON_PER_RUN std::atomic<bool> has_last_dump = false;

// These belong to `ending_thread`. The host's own signal stack may have no room to spare.
constinit DumpRequest request;
constinit os::Path dump_path;
alignas(16) constinit std::array<std::byte, 32UL * 1024> dump_stack{};

// A thread that comes second waits here for the process to end, and goes on only if it does not.
bool claim_ending() {
  const uint32_t self = os::thread_id();
  uint32_t first = 0;
  while (!ending_thread.compare_exchange_strong(first, self) && first != self) {
    if (!os::wait_until(ending_thread, kLongestWait, [](uint32_t owner) { return owner == 0; }))
      return false;
    os::sleep_for(kHeadStart);
    first = 0;
  }
  return true;
}

void write_request_on_dump_stack() {
  run_on_stack(dump_stack.data() + dump_stack.size(), [] {
    write_reports_at_end(request);
    const auto last =
        request.ending.verdict == format::Verdict::kFailed ? take_last_recovery() : std::nullopt;
    request.recovery = last ? &last->record : nullptr;
    request.recovery_reason = last ? last->reason : "";
    if (deliver_dump(request, dump_path) == 0) remove_replaced_dumps();
  });
}

// After the dump, another thread may still end the process before this one does.
void release_ending() {
  ending_thread = 0;
  os::wake_all(ending_thread);
}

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

void dump_for_signal(const siginfo_t& info, const ucontext_t& context, bool is_dying) {
  const uint64_t time = os::now();
  if (!this_run.leaves_dumps() || has_last_dump) return;
  const SignalScope quiet(SignalScope::kAllButStop);
  const format::Registers position = registers_of(context);
  trace_log.stop(kLongestWait, &position);
  if (!claim_ending()) return;
  const bool is_fault = info.si_code > 0;
  request.ending = {.fault_address = is_fault ? reinterpret_cast<uint64_t>(info.si_addr) : 0,
                    .failing_thread = own_thread_number(),
                    .signal = info.si_signo,
                    .signal_code = info.si_code,
                    .verdict = format::Verdict::kFailed,
                    .cause = format::Cause::kSignal,
                    .signalled_at = time};
  request.own_position = position;
  request.is_dying = is_dying;
  if (!has_last_dump) write_request_on_dump_stack();
  if (is_dying) return;
  has_last_dump = true;
  release_ending();
}

void dump_for_exit(int status) {
  if (!this_run.leaves_dumps() || has_last_dump || ending_thread == os::thread_id()) return;
  const SignalScope quiet(SignalScope::kAllButStop);
  if ((status & 0xff) == 0) wait_for_retries();
  if (!claim_ending()) return;
  status &= 0xff;
  request.ending = {.failing_thread = status == 0 ? 0 : own_thread_number(),
                    .exit_status = status,
                    .verdict = status == 0 ? format::Verdict::kPassed : format::Verdict::kFailed,
                    .cause = format::Cause::kExit};
  request.own_position = registers_here();
  request.is_dying = false;
  write_request_on_dump_stack();
  // Handlers and the flushing of streams are still to come.
  release_ending();
}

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
