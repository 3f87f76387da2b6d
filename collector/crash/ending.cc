#include "collector/crash/ending.h"

#include "collector/dump/dump_writer.h"
#include "collector/state/process.h"

namespace ptmon::collector {
namespace {

constexpr uint64_t kLongestWait = 5 * os::kSecond;

// Ample for an exit to finish, unless something blocks it.
constexpr uint64_t kHeadStart = 50 * os::kMillisecond;

constinit std::atomic<uint32_t> ending_thread = 0;

// These belong to that thread. The host's own signal stack may have no room to spare.
constinit DumpRequest request;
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

class MaskScope {
 public:
  explicit MaskScope(uint64_t mask) {
    os::sys(SYS_rt_sigprocmask, SIG_SETMASK, &mask, &saved_, sizeof mask);
  }
  MaskScope(const MaskScope&) = delete;
  MaskScope& operator=(const MaskScope&) = delete;
  ~MaskScope() { os::sys(SYS_rt_sigprocmask, SIG_SETMASK, &saved_, nullptr, sizeof saved_); }

 private:
  uint64_t saved_ = 0;
};

// No handler of the host's may run inside a dump. While a thread waits for its turn, signal 33
// stays open, for set*id and for the other thread's dump.
constexpr uint64_t kAllSignals = ~uint64_t{0};
constexpr uint64_t kAllButStopSignal = ~(uint64_t{1} << 32);

void write_request_on_dump_stack() {
  const MaskScope quiet(kAllSignals);
  void (*write)() = [] { write_dump(request); };
  std::byte* top = dump_stack.data() + dump_stack.size();
  asm volatile("xchg %%rsp, %%rbx; call *%%rax; mov %%rbx, %%rsp"
               : "+a"(write), "+b"(top)
               :
               : "rcx", "rdx", "rsi", "rdi", "r8", "r9", "r10", "r11", "xmm0", "xmm1", "xmm2",
                 "xmm3", "xmm4", "xmm5", "xmm6", "xmm7", "xmm8", "xmm9", "xmm10", "xmm11", "xmm12",
                 "xmm13", "xmm14", "xmm15", "cc", "memory");
}

uint32_t own_number() { return current_thread != nullptr ? current_thread->number.load() : 0; }

}  // namespace

void dump_for_signal(const siginfo_t& info, const ucontext_t& context) {
  const uint64_t time = os::now();
  if (!process.leaves_dumps()) return;
  const MaskScope quiet(kAllButStopSignal);
  if (!claim_ending()) return;
  const bool is_fault = info.si_code > 0;
  request.ending = {.fault_address = is_fault ? reinterpret_cast<uint64_t>(info.si_addr) : 0,
                    .failing_thread = own_number(),
                    .signal = info.si_signo,
                    .signal_code = info.si_code,
                    .verdict = format::Verdict::kFailed,
                    .cause = format::Cause::kSignal,
                    .signalled_at = time};
  request.own_position = registers_of(context);
  request.stop = Stop::kEveryThread;
  write_request_on_dump_stack();
}

void dump_for_exit(int status) {
  if (!process.leaves_dumps() || ending_thread == os::thread_id()) return;
  const MaskScope quiet(kAllButStopSignal);
  if (!claim_ending()) return;
  status &= 0xff;
  request.ending = {.failing_thread = status == 0 ? 0 : own_number(),
                    .exit_status = status,
                    .verdict = status == 0 ? format::Verdict::kPassed : format::Verdict::kFailed,
                    .cause = format::Cause::kExit};
  request.own_position = registers_here();
  request.stop = Stop::kNobody;
  write_request_on_dump_stack();
  // Handlers and the flushing of streams are still to come, and another thread may yet overtake.
  ending_thread = 0;
  os::wake_all(ending_thread);
}

void reset_ending_after_fork() { ending_thread = 0; }

}  // namespace ptmon::collector
