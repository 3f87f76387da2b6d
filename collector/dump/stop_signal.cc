#include "collector/dump/stop_signal.h"

#include <csignal>

#include "collector/state/process.h"
#include "common/os/kernel_action.h"

namespace ptmon::collector {
namespace {

// glibc keeps this signal for set*id, and lets no program block or handle it. So it reaches every
// thread, and takes nothing from the host.
constexpr int kStopSignal = 33;

constinit os::KernelAction glibc_action{};
constinit std::atomic<Errand> latest_errand = nullptr;

void on_stop_signal(int number, siginfo_t* info, void* context) {
  if (info->si_code == SI_QUEUE && info->si_value.sival_ptr == &latest_errand)
    return latest_errand.load()(*static_cast<ucontext_t*>(context));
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

}  // namespace

bool interrupt(const ThreadSlot& thread, Errand errand) {
  latest_errand = errand;
  siginfo_t info{};
  info.si_signo = kStopSignal;
  info.si_code = SI_QUEUE;
  info.si_value.sival_ptr = &latest_errand;
  return install_handler() &&
         os::sys(SYS_rt_tgsigqueueinfo, process.pid, thread.tid, kStopSignal, &info) == 0;
}

}  // namespace ptmon::collector
