#include "collector/dump/positions.h"

#include <fcntl.h>

#include <charconv>
#include <csignal>

#include "collector/state/process.h"

namespace ptmon::collector {
namespace {

// glibc keeps this signal for set*id, and lets no program block or handle it. So it reaches every
// thread, and takes nothing from the host.
constexpr int kStopSignal = 33;
constexpr uint64_t kAnswerLimit = 200 * os::kMillisecond;
constexpr uint64_t kLongestStop = 10 * os::kSecond;

constexpr std::array<int, format::kRegisterCount> kIndexes{
    REG_RAX, REG_RDX, REG_RCX, REG_RBX, REG_RSI, REG_RDI, REG_RBP, REG_RSP, REG_R8,
    REG_R9,  REG_R10, REG_R11, REG_R12, REG_R13, REG_R14, REG_R15, REG_RIP};

struct KernelAction {
  void (*handler)(int, siginfo_t*, void*);
  uint64_t flags;
  void (*restorer)();
  uint64_t mask;
};

constinit KernelAction glibc_action{};
constinit std::atomic<uint32_t> round = 0;
constinit std::atomic<uint32_t> resumed_round = 0;
constinit std::atomic<uint32_t> answers = 0;

void on_stop_signal(int number, siginfo_t* info, void* context) {
  if (info->si_code != SI_QUEUE || info->si_value.sival_ptr != &round) {
    glibc_action.handler(number, info, context);
    return;
  }
  const uint32_t this_round = round;
  if (ThreadSlot* self = current_thread) {
    self->position = registers_of(*static_cast<ucontext_t*>(context));
    self->position_round = this_round;
  }
  ++answers;
  os::wake_all(answers);
  os::wait_until(resumed_round, kLongestStop, [&](uint32_t done) { return done >= this_round; });
}

bool install_stop_handler() {
  KernelAction current{};
  if (os::sys(SYS_rt_sigaction, kStopSignal, nullptr, &current, sizeof current.mask) != 0) {
    return false;
  }
  if (current.handler == on_stop_signal) return true;
  // Without glibc's own handler there is no return trampoline to borrow.
  if ((current.flags & SA_SIGINFO) == 0) return false;
  glibc_action = current;
  current.handler = on_stop_signal;
  current.flags |= SA_ONSTACK;
  current.mask = ~uint64_t{0};
  return os::sys(SYS_rt_sigaction, kStopSignal, &current, nullptr, sizeof current.mask) == 0;
}

bool send_stop(const ThreadSlot& thread) {
  siginfo_t info{};
  info.si_signo = kStopSignal;
  info.si_code = SI_QUEUE;
  info.si_value.sival_ptr = &round;
  return os::sys(SYS_rt_tgsigqueueinfo, process.pid, thread.tid, kStopSignal, &info) == 0;
}

std::string_view read_task_file(const ThreadSlot& thread, std::string_view name,
                                std::span<char> buffer) {
  os::Text<64> path;
  path << "/proc/self/task/" << thread.tid << "/" << name;
  const os::Descriptor file(os::sys(SYS_openat, AT_FDCWD, path.c_str(), O_RDONLY | O_CLOEXEC));
  const long size = os::sys(SYS_read, file.get(), buffer.data(), buffer.size());
  std::string_view text(buffer.data(), size < 0 ? 0 : static_cast<size_t>(size));
  if (text.ends_with('\n')) text.remove_suffix(1);
  return text;
}

// The file holds "running", or a call's number and arguments and then the stack pointer and pc.
bool read_blocked_position(ThreadSlot& thread) {
  std::array<char, 256> buffer{};
  std::string_view text = read_task_file(thread, "syscall", buffer);
  format::Registers position;
  for (const auto number : {format::kRip, format::kRsp, format::kR9, format::kR8, format::kR10,
                            format::kRdx, format::kRsi, format::kRdi}) {
    const size_t start = text.rfind('x');
    if (start == text.npos) break;
    uint64_t value = 0;
    std::from_chars(&text[start] + 1, text.data() + text.size(), value, 16);
    position.set(number, value);
    text.remove_suffix(text.size() - start);
  }
  if (!position.has(format::kRsp)) return false;
  thread.position = position;
  thread.position_round = round.load();
  return true;
}

bool is_on_a_processor(const ThreadSlot& thread) {
  std::array<char, 64> buffer{};
  const std::string_view text = read_task_file(thread, "stat", buffer);
  const size_t name_end = text.rfind(')');
  return name_end != text.npos && name_end + 2 < text.size() && text[name_end + 2] == 'R';
}

}  // namespace

void locate_threads(Stop stop, SamplePosition sample) {
  ++round;
  answers = 0;
  if (stop != Stop::kNobody && !install_stop_handler()) stop = Stop::kNobody;
  uint32_t asked = 0;
  threads.for_each([&](ThreadSlot& thread) {
    if (&thread == current_thread || !thread.is_running()) return;
    if (stop != Stop::kEveryThread && read_blocked_position(thread)) return;
    // After setuid the position of a blocked thread cannot be read, but its state can.
    if (stop == Stop::kRunningThreads && !is_on_a_processor(thread)) return;
    if (stop != Stop::kNobody) {
      asked += send_stop(thread) ? 1 : 0;
    } else if (sample != nullptr && sample(thread, thread.position)) {
      thread.position_round = round.load();
    }
  });
  os::wait_until(answers, kAnswerLimit, [&](uint32_t count) { return count >= asked; });
  threads.for_each([&](ThreadSlot& thread) {
    if (&thread != current_thread && thread.is_running() && thread.position_round != round) {
      read_blocked_position(thread);
    }
  });
}

void resume_threads() {
  resumed_round = round.load();
  os::wake_all(resumed_round);
}

format::Registers position_of(const ThreadSlot& thread) {
  return thread.position_round == round ? thread.position : format::Registers{};
}

std::string_view thread_name(const ThreadSlot& thread, std::span<char> buffer) {
  return thread.is_running() ? read_task_file(thread, "comm", buffer) : std::string_view();
}

format::Registers registers_of(const ucontext_t& context) {
  format::Registers registers;
  for (unsigned number = 0; number < kIndexes.size(); ++number) {
    registers.set(number, static_cast<uint64_t>(context.uc_mcontext.gregs[kIndexes[number]]));
  }
  return registers;
}

void set_registers(ucontext_t& context, const format::Registers& registers) {
  for (unsigned number = 0; number < kIndexes.size(); ++number) {
    context.uc_mcontext.gregs[kIndexes[number]] = static_cast<greg_t>(registers.values[number]);
  }
  // After a fault this flag is set, and would hide a breakpoint at the new pc.
  constexpr greg_t kResumeFlag = 1 << 16;
  context.uc_mcontext.gregs[REG_EFL] &= ~kResumeFlag;
}

}  // namespace ptmon::collector
