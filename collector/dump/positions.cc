#include "collector/dump/positions.h"

#include <fcntl.h>

#include <charconv>
#include <csignal>

#include "collector/host/process.h"
#include "collector/state/stub_map.h"
#include "common/os/kernel_action.h"
#include "common/os/text.h"

namespace ptmon::collector {
namespace {

// glibc keeps this signal for set*id, and lets no program block or handle it. So it reaches every
// thread, and takes nothing from the host.
constexpr int kStopSignal = 33;

constinit os::KernelAction glibc_action{};
constinit std::atomic<StopHandler> latest_handler = nullptr;

void on_stop_signal(int number, siginfo_t* info, void* context) {
  if (info->si_code == SI_QUEUE && info->si_value.sival_ptr == &latest_handler)
    return latest_handler.load()(*static_cast<ucontext_t*>(context));
  glibc_action.handler(number, info, context);
}

bool install_handler() {
  os::KernelAction current{};
  if (!os::read_action(kStopSignal, current)) return false;
  if (current.handler == on_stop_signal) return true;
  // Without glibc's own handler there is no return trampoline to borrow.
  if ((current.flags & SA_SIGINFO) == 0) return false;
  glibc_action = current;
  current.handler = on_stop_signal;
  current.flags |= SA_ONSTACK;
  current.mask = ~uint64_t{0};
  return os::set_action(kStopSignal, current);
}

constexpr uint64_t kAnswerLimit = 200 * os::kMillisecond;
// Each thread has to be scheduled before it can answer.
constexpr uint64_t kAnswerTimeForEach = 100 * os::kMicrosecond;
constexpr uint64_t kLongestStop = 10 * os::kSecond;

constexpr std::array<int, format::kRegisterCount> kIndexes{
    REG_RAX, REG_RDX, REG_RCX, REG_RBX, REG_RSI, REG_RDI, REG_RBP, REG_RSP, REG_R8,
    REG_R9,  REG_R10, REG_R11, REG_R12, REG_R13, REG_R14, REG_R15, REG_RIP};

constinit std::atomic<uint32_t> stopped = 0;
constinit std::atomic<uint32_t> awaited = 0;

void stay_stopped(const ucontext_t& context) {
  ThreadSlot* self = current_thread;
  if (self != nullptr) {
    self->stop.position = registers_of(context);
    self->stop.state = StopState::kStopped;
  }
  if (++stopped >= awaited) os::wake_all(stopped);
  stand_still(kLongestStop);
  if (self != nullptr) self->stop.state = StopState::kNone;
}

std::string_view read_task_file(uint32_t tid, std::string_view name, std::span<char> buffer) {
  os::Text<64> path;
  path << "/proc/self/task/" << tid << "/" << name;
  const os::Descriptor file(os::sys(SYS_openat, AT_FDCWD, path.c_str(), O_RDONLY | O_CLOEXEC));
  const long size = os::sys(SYS_read, file.get(), buffer.data(), buffer.size());
  std::string_view text(buffer.data(), size < 0 ? 0 : static_cast<size_t>(size));
  if (text.ends_with('\n')) text.remove_suffix(1);
  return text;
}

// The text is "running", or a call's number and arguments and then the stack pointer and pc.
format::Registers position_in_call(std::string_view text) {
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
  return position;
}

}  // namespace

bool interrupt(const ThreadSlot& thread, StopHandler handler) {
  latest_handler = handler;
  siginfo_t info{};
  info.si_signo = kStopSignal;
  info.si_code = SI_QUEUE;
  info.si_value.sival_ptr = &latest_handler;
  return install_handler() &&
         os::sys(SYS_rt_tgsigqueueinfo, this_run.pid, thread.tid, kStopSignal, &info) == 0;
}

void stop_every_thread() {
  uint32_t asked = stopped;
  awaited = UINT32_MAX;
  threads.for_each_running([&](const ThreadSlot& thread) {
    if (&thread != current_thread && thread.stop.state != StopState::kStopped &&
        interrupt(thread, stay_stopped))
      ++asked;
  });
  awaited = asked;
  os::wait_until(stopped, kAnswerLimit + asked * kAnswerTimeForEach,
                 [&](uint32_t count) { return count >= asked; });
}

Activity activity_of(const ThreadSlot& thread) {
  std::array<char, 256> buffer{};
  if (const std::string_view call = read_task_file(thread.tid, "syscall", buffer); !call.empty()) {
    const format::Registers position = position_in_call(call);
    return position.has(format::kRsp) ? Activity{Activity::kBlocked, position}
                                      : Activity{Activity::kRunning};
  }
  const std::string_view status = read_task_file(thread.tid, "stat", buffer);
  const size_t name_end = status.rfind(')');
  if (name_end == status.npos || name_end + 2 >= status.size()) return {};
  return {status[name_end + 2] == 'R' ? Activity::kRunning : Activity::kBlocked};
}

std::string_view thread_name(uint32_t tid, std::span<char> buffer) {
  return read_task_file(tid, "comm", buffer);
}

format::Registers registers_of(const ucontext_t& context) {
  format::Registers registers;
  for (unsigned number = 0; number < kIndexes.size(); ++number) {
    registers.set(number, static_cast<uint64_t>(context.uc_mcontext.gregs[kIndexes[number]]));
  }
  return stub_map.translated(registers);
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
