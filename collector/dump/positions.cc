#include "collector/dump/positions.h"

#include <fcntl.h>

#include <charconv>
#include <csignal>

#include "collector/state/process.h"
#include "common/os/perf_event.h"

namespace ptmon::collector {
namespace {

// glibc keeps this signal for set*id, and lets no program block or handle it. So it reaches every
// thread, and takes nothing from the host.
constexpr int kStopSignal = 33;
constexpr uint64_t kAnswerLimit = 200 * os::kMillisecond;
constexpr uint64_t kLongestStop = 10 * os::kSecond;
// For a process that lives on, however slow the disk.
constexpr uint64_t kLongestPause = 4 * os::kMillisecond;
constexpr uint64_t kTimerPeriod = 20 * os::kMicrosecond;
constexpr uint64_t kPoll = 100 * os::kMicrosecond;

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
constinit std::atomic<uint64_t> stop_limit = 0;

void on_stop_signal(int number, siginfo_t* info, void* context) {
  const bool is_from_timer = info->si_code == POLL_HUP;
  if (!is_from_timer && (info->si_code != SI_QUEUE || info->si_value.sival_ptr != &round)) {
    glibc_action.handler(number, info, context);
    return;
  }
  const uint32_t this_round = round;
  if (ThreadSlot* self = current_thread; self != nullptr && self->position_round != this_round) {
    self->position = registers_of(*static_cast<ucontext_t*>(context));
    self->position_round = this_round;
  }
  ++answers;
  os::wake_all(answers);
  os::wait_until(resumed_round, stop_limit, [&](uint32_t done) { return done >= this_round; });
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
  // It may be blocked in the handler by now.
  if (thread.position_round == round) return true;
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

bool is_missing(const ThreadSlot& thread) {
  return &thread != current_thread && thread.is_running() && thread.position_round != round;
}

void read_blocked_positions() {
  threads.for_each([](ThreadSlot& thread) {
    if (is_missing(thread)) read_blocked_position(thread);
  });
}

// After setuid the position of a blocked thread cannot be read, but its state can.
bool needs_stopping(ThreadSlot& thread) {
  return is_missing(thread) && !read_blocked_position(thread) && is_on_a_processor(thread);
}

void sample_position(ThreadSlot& thread) {
  const os::Descriptor timer = os::open_timer(thread.tid, kTimerPeriod);
  os::PerfRing ring;
  if (!timer.valid() || ring.map(timer.get()) != 0) return;
  os::allow_samples(timer.get(), 1);
  os::PerfSample sample;
  for (int attempt = 0; attempt < 10 && !ring.take(sample, {}); ++attempt) os::sleep_for(kPoll);
  ring.unmap();
  thread.position = sample.registers;
  if (thread.position.has(format::kRip)) thread.position_round = round.load();
}

// A timer fires only in user code, so its signal interrupts no system call. Returns the timer.
int ask_to_stop(const ThreadSlot& thread, bool may_use_timers) {
  if (may_use_timers) {
    os::Descriptor timer = os::open_timer(thread.tid, kTimerPeriod);
    if (timer.valid() && os::signal_once(timer.get(), thread.tid, kStopSignal))
      return timer.release();
  }
  send_stop(thread);
  return -1;
}

void stop_running_threads(bool may_use_timers) {
  struct Asked {
    ThreadSlot* thread;
    int timer;
  };
  static constinit std::array<Asked, 256> storage{};
  size_t count = 0;
  threads.for_each([&](ThreadSlot& thread) {
    if (count < storage.size() && needs_stopping(thread))
      storage[count++] = {&thread, ask_to_stop(thread, may_use_timers)};
  });
  const std::span asked(storage.data(), count);
  // A thread may block before its timer fires.
  const uint64_t deadline = os::now() + kAnswerLimit;
  for (const Asked& one : asked) {
    for (uint32_t seen = answers; needs_stopping(*one.thread) && os::now() < deadline;
         seen = answers)
      os::wait_until(answers, kPoll, [&](uint32_t now) { return now != seen; });
  }
  for (const Asked& one : asked) const os::Descriptor closed(one.timer);
}

void stop_every_thread() {
  uint32_t asked = 0;
  threads.for_each([&](const ThreadSlot& thread) {
    if (is_missing(thread) && send_stop(thread)) ++asked;
  });
  os::wait_until(answers, kAnswerLimit, [&](uint32_t count) { return count >= asked; });
}

}  // namespace

void locate_threads(Stop stop, bool may_use_timers) {
  ++round;
  answers = 0;
  if (stop != Stop::kNobody && !install_stop_handler()) stop = Stop::kNobody;
  stop_limit = stop == Stop::kEveryThread ? kLongestStop : kLongestPause;
  if (stop == Stop::kEveryThread) stop_every_thread();
  read_blocked_positions();
  if (stop == Stop::kRunningThreads) stop_running_threads(may_use_timers);
  if (stop == Stop::kNobody && may_use_timers) {
    threads.for_each([](ThreadSlot& thread) {
      if (is_missing(thread) && !read_blocked_position(thread)) sample_position(thread);
    });
  }
  read_blocked_positions();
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
