#include "collector/host/helper_link.h"

#include "collector/host/per_run.h"
#include "collector/host/short_lock.h"

namespace ptmon::collector {
namespace {

// Long enough for a process's first perf event on a loaded machine.
constexpr uint64_t kArmingLimit = 500 * os::kMillisecond;
// Many ticks, for a helper that is starting, or writing another dump.
constexpr uint64_t kPickUpLimit = 3 * os::kSecond;
// The work uses the caller's stack, so the caller gives up only on a helper that must be stuck.
constexpr uint64_t kWorkLimit = 60 * os::kSecond;

enum Stage : uint32_t { kIdle, kPosted, kRunning };

PTMON_PER_RUN ShortLock callers;
PTMON_PER_RUN std::atomic<uint32_t> stage = kIdle;
using Work = void (*)(void*);
constinit Work posted_work = nullptr;
constinit void* posted_argument = nullptr;

}  // namespace

PTMON_PER_RUN HelperLink helper;

void ring_doorbell() {
  if (const uint32_t tid = helper.tid) os::sys(SYS_tgkill, this_run.pid, tid, kDoorbell);
}

void HelperLink::release_waiters() {
  arms_on_request = false;
  served = requested.load();
  os::wake_all(served);
}

bool wait_until_armed() {
  if (!helper.arms_on_request || !this_run.is_own_process()) return false;
  const uint32_t ticket = ++helper.requested;
  // The waiters may have been released just before.
  if (!helper.arms_on_request) return false;
  ring_doorbell();
  const bool served = os::wait_until(helper.served, kArmingLimit, [&](uint32_t latest) {
    return static_cast<int32_t>(latest - ticket) >= 0;
  });
  // No other thread waits for a helper that is stuck. The helper sets the flag again when it runs.
  if (!served) helper.arms_on_request = false;
  return helper.arms_on_request && helper.arms_breakpoints;
}

bool run_on_helper(void (*work)(void*), void* argument) {
  if (!helper.exists || helper.tid == os::thread_id()) return false;
  const ShortLock::Guard guard(callers, kPickUpLimit);
  if (!guard || stage != kIdle) return false;
  posted_work = work;
  posted_argument = argument;
  stage = kPosted;
  ring_doorbell();
  os::wait_until(stage, kPickUpLimit, [](uint32_t now) { return now != kPosted; });
  if (uint32_t posted = kPosted; stage.compare_exchange_strong(posted, kIdle)) return false;
  os::wait_until(stage, kWorkLimit, [](uint32_t now) { return now == kIdle; });
  return true;
}

void serve_helper_call() {
  if (uint32_t posted = kPosted; !stage.compare_exchange_strong(posted, kRunning)) return;
  posted_work(posted_argument);
  stage = kIdle;
  os::wake_all(stage);
}

}  // namespace ptmon::collector
