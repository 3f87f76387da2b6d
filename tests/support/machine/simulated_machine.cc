// Runs a program under ptrace as if the machine had the perf events in FOLDER/devices. A thread
// with an enabled event is single-stepped. It exits as the program does, or with 128 plus its
// signal.
//
// usage: simulated_machine FOLDER PT_ERROR LOCKABLE_KB PROGRAM...

#include <elf.h>
#include <sys/ptrace.h>
#include <sys/wait.h>
#include <unistd.h>

#include <iostream>

#include "common/os/syscall.h"
#include "tests/support/machine/kernel.h"
#include "tests/support/machine/tracee.h"

namespace ptmon::testing {
namespace {

constexpr uint64_t kTrapFlag = 0x100;
constexpr uint64_t kSyscallBytes = 2;

format::Registers registers_of(const user_regs_struct& r) {
  return {~uint64_t{0},
          {r.rax, r.rdx, r.rcx, r.rbx, r.rsi, r.rdi, r.rbp, r.rsp, r.r8, r.r9, r.r10, r.r11, r.r12,
           r.r13, r.r14, r.r15, r.rip}};
}

bool has_handler(pid_t tid, int signal) {
  std::ifstream status("/proc/" + std::to_string(tid) + "/status");
  for (std::string word; status >> word && word != "SigCgt:";) {
  }
  uint64_t caught = 0;
  status >> std::hex >> caught;
  return (caught >> (signal - 1) & 1) != 0;
}

// The vDSO reads the clock again whenever a timer tick comes in between, which under stepping is
// nearly always. Without the symbol, glibc makes a system call.
void hide_vdso_clock(pid_t pid) {
  const std::string folder = "/proc/" + std::to_string(pid);
  std::ifstream vector(folder + "/auxv", std::ios::binary);
  Elf64_auxv_t entry{};
  while (vector.read(reinterpret_cast<char*>(&entry), sizeof entry) &&
         entry.a_type != AT_SYSINFO_EHDR) {
  }
  std::string image(os::kPageSize, '\0');
  read_tracee(pid, entry.a_un.a_val, std::as_writable_bytes(std::span(image)));
  const size_t name = image.find("__vdso_clock_gettime");
  if (name == std::string::npos) return;
  std::fstream(folder + "/mem")
      .seekp(static_cast<std::streamoff>(entry.a_un.a_val + name))
      .put('x');
}

class Machine {
 public:
  explicit Machine(const Kernel::Options& options)
      : kernel_(options, [this](uint32_t tid) { interrupt(static_cast<pid_t>(tid)); }) {}

  int run(pid_t program) {
    int result = 0;
    int status = 0;
    for (pid_t tid = 0; (tid = waitpid(-1, &status, __WALL)) > 0;) {
      if (WIFSTOPPED(status)) {
        handle_stop(tid, status);
        continue;
      }
      kernel_.see_end(static_cast<uint32_t>(tid));
      threads_.erase(tid);
      if (tid == program) result = WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
    }
    return result;
  }

 private:
  struct Thread {
    std::optional<user_regs_struct> call;  // at its entry, while the thread is in it
    std::optional<long> result;
    std::optional<Step> step;  // that it is making
  };

  // One that is in a system call stops when it leaves that.
  void interrupt(pid_t tid) {
    if (!threads_.contains(tid) || threads_[tid].call ||
        ptrace(PTRACE_INTERRUPT, tid, nullptr, nullptr) != 0)
      return;
    siginfo_t ignored{};
    waitid(P_PID, static_cast<id_t>(tid), &ignored, WSTOPPED | WEXITED | WNOWAIT | __WALL);
  }

  static std::optional<Step> next_step(pid_t tid, const user_regs_struct& registers,
                                       uint64_t address) {
    std::array<std::byte, 15> bytes{};
    const auto instruction =
        x86::decode(std::span(bytes).first(read_tracee(tid, address, bytes)), address);
    if (!instruction) return std::nullopt;
    const x86::MemoryOperand* access = instruction->access();
    return Step{static_cast<uint32_t>(tid),
                *instruction,
                access != nullptr ? access->address(registers_of(registers)).value_or(0) : 0,
                {}};
  }

  void finish(std::optional<Step> step, const user_regs_struct& registers) {
    if (!step) return;
    step->after = registers_of(registers);
    step->tsc = __builtin_ia32_rdtsc();
    kernel_.see(*step);
  }

  void handle_call(pid_t tid, Thread& thread, user_regs_struct& registers) {
    __ptrace_syscall_info info{};
    ptrace(PTRACE_GET_SYSCALL_INFO, tid, sizeof info, &info);
    if (info.op == PTRACE_SYSCALL_INFO_ENTRY) {
      if (kernel_.observes(static_cast<uint32_t>(tid)))
        finish(next_step(tid, registers, registers.rip - kSyscallBytes), registers);
      thread.call = registers;
      thread.result = kernel_.enter_call(static_cast<uint32_t>(tid), registers);
      if (thread.result) registers.orig_rax = ~0ULL;
    } else if (const auto call = std::exchange(thread.call, std::nullopt);
               call && call->orig_rax != SYS_rt_sigreturn && call->orig_rax != SYS_execve) {
      registers.rdi = call->rdi;
      registers.rsi = call->rsi;
      registers.rdx = call->rdx;
      if (thread.result) registers.rax = static_cast<uint64_t>(*thread.result);
      kernel_.leave_call(static_cast<uint32_t>(tid), *call, static_cast<long>(registers.rax));
    }
    ptrace(PTRACE_SETREGS, tid, nullptr, &registers);
  }

  void handle_stop(pid_t tid, int status) {
    Thread& thread = threads_[tid];
    if (status >> 16 == PTRACE_EVENT_EXEC) hide_vdso_clock(tid);
    user_regs_struct registers{};
    ptrace(PTRACE_GETREGS, tid, nullptr, &registers);
    int signal = status >> 16 == 0 ? WSTOPSIG(status) : 0;
    if (signal == (SIGTRAP | 0x80)) {
      handle_call(tid, thread, registers);
      thread.step.reset();
      signal = 0;
    } else if (signal == SIGTRAP) {
      // A repeated string instruction stops once for each round.
      if (thread.step && thread.step->instruction.address != registers.rip)
        finish(std::exchange(thread.step, std::nullopt), registers);
      signal = 0;
    } else if (signal != 0) {
      if (thread.step && thread.step->instruction.address != registers.rip)
        finish(thread.step, registers);
      kernel_.see_interrupt(static_cast<uint32_t>(tid), registers.rip);
      thread.step.reset();
    }
    resume(tid, thread, registers, signal);
  }

  void resume(pid_t tid, Thread& thread, user_regs_struct& registers, int signal) {
    const auto error = -static_cast<long>(registers.rax);
    const bool may_restart =
        static_cast<long>(registers.orig_rax) >= 0 && error >= 512 && error <= 516;
    bool steps = !thread.call && kernel_.observes(static_cast<uint32_t>(tid));
    // A step into a handler stops before its first instruction.
    if (steps && (signal == 0 || !has_handler(tid, signal))) {
      if (!thread.step) thread.step = next_step(tid, registers, registers.rip);
      steps = !may_restart &&
              !(thread.step && thread.step->instruction.operation == x86::Operation::kSystemCall);
    }
    if (!steps) thread.step.reset();
    // A thread that saved its flags while it was stepped has made the trap flag its own.
    if (!steps && (registers.eflags & kTrapFlag) != 0) {
      registers.eflags &= ~kTrapFlag;
      ptrace(PTRACE_SETREGS, tid, nullptr, &registers);
    }
    ptrace(steps ? PTRACE_SINGLESTEP : PTRACE_SYSCALL, tid, nullptr, signal);
  }

  Kernel kernel_;
  std::map<pid_t, Thread> threads_;
};

int simulate(char** arguments) {
  const Kernel::Options options{std::filesystem::canonical(arguments[1]), std::stoi(arguments[2]),
                                std::stoull(arguments[3]) * 1024};
  const pid_t program = fork();
  if (program == 0) {
    raise(SIGSTOP);
    execvp(arguments[4], arguments + 4);
    _exit(127);
  }
  waitpid(program, nullptr, WUNTRACED);
  if (ptrace(PTRACE_SEIZE, program, nullptr,
             PTRACE_O_EXITKILL | PTRACE_O_TRACESYSGOOD | PTRACE_O_TRACECLONE | PTRACE_O_TRACEFORK |
                 PTRACE_O_TRACEVFORK | PTRACE_O_TRACEEXEC) != 0) {
    kill(program, SIGKILL);
    throw std::runtime_error("ptrace is denied");
  }
  kill(program, SIGCONT);
  std::ofstream(options.folder / "pid") << program << "\n";
  return Machine(options).run(program);
}

}  // namespace
}  // namespace ptmon::testing

int main(int count, char** arguments) try {
  if (count < 5)
    throw std::runtime_error("usage: simulated_machine FOLDER PT_ERROR LOCKABLE_KB PROGRAM...");
  return ptmon::testing::simulate(arguments);
} catch (const std::exception& error) {
  std::cerr << "simulated_machine: " << error.what() << "\n";
  return 126;
}
