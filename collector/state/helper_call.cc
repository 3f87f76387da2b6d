#include "collector/state/helper_call.h"

#include "collector/state/doorbell.h"
#include "collector/state/short_lock.h"

namespace ptmon::collector {
namespace {

// Many ticks, for a helper that is starting, or writing another dump.
constexpr uint64_t kPickUpLimit = 3 * os::kSecond;
// The work uses the caller's stack, so the caller gives up only on a helper that must be stuck.
constexpr uint64_t kWorkLimit = 60 * os::kSecond;

enum Stage : uint32_t { kIdle, kPosted, kRunning };

constinit ShortLock callers;
constinit std::atomic<uint32_t> stage = kIdle;
using Work = void (*)(void*);
constinit Work posted_work = nullptr;
constinit void* posted_argument = nullptr;

}  // namespace

bool run_on_helper(void (*work)(void*), void* argument) {
  if (!helper_exists || helper_tid == os::thread_id()) return false;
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

void reset_helper_call_after_fork() {
  callers.reset();
  stage = kIdle;
}

}  // namespace ptmon::collector
