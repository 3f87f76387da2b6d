#include "collector/crash/ending.h"

#include "collector/dump/dump_writer.h"
#include "collector/state/process.h"

namespace ptmon::collector {
namespace {

constinit std::atomic<uint32_t> ending_thread = 0;

// Whether this thread is the first. A later one waits here for the process to end.
bool claim_ending() {
  const uint32_t self = os::thread_id();
  uint32_t first = 0;
  if (ending_thread.compare_exchange_strong(first, self) || first == self) return true;
  os::wait_until(ending_thread, 5 * os::kSecond, [](uint32_t) { return false; });
  return false;
}

uint32_t own_number() { return current_thread != nullptr ? current_thread->number.load() : 0; }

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

// No handler of the host's may run inside a dump. Signal 33 stays open, for set*id and for
// another thread's dump.
constexpr uint64_t kAllButStopSignal = ~(uint64_t{1} << 32);

}  // namespace

void dump_for_signal(const siginfo_t& info, const ucontext_t& context) {
  if (!process.leaves_dumps()) return;
  const MaskScope quiet(kAllButStopSignal);
  if (!claim_ending()) return;
  const bool is_fault = info.si_code > 0;
  write_dump({.ending = {.fault_address = is_fault ? reinterpret_cast<uint64_t>(info.si_addr) : 0,
                         .failing_thread = own_number(),
                         .signal = info.si_signo,
                         .signal_code = info.si_code,
                         .verdict = format::Verdict::kFailed,
                         .cause = format::Cause::kSignal},
              .own_position = registers_of(context),
              .stop = Stop::kEveryThread});
}

void dump_for_exit(int status) {
  if (!process.leaves_dumps() || ending_thread == os::thread_id()) return;
  const MaskScope quiet(kAllButStopSignal);
  if (!claim_ending()) return;
  status &= 0xff;
  write_dump({.ending = {.failing_thread = status == 0 ? 0 : own_number(),
                         .exit_status = status,
                         .verdict = status == 0 ? format::Verdict::kPassed : format::Verdict::kFailed,
                         .cause = format::Cause::kExit},
              .own_position = registers_here()});
}

void reset_ending_after_fork() { ending_thread = 0; }

}  // namespace ptmon::collector
