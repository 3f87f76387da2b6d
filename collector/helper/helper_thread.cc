#include "collector/helper/helper_thread.h"

#include <linux/close_range.h>
#include <sys/prctl.h>
#include <sys/resource.h>

#include <algorithm>
#include <cerrno>

#include "collector/crash/signal_mask.h"
#include "collector/dump/jail_file.h"
#include "collector/helper/event_loop.h"
#include "collector/sandbox/parts.h"
#include "collector/state/doorbell.h"
#include "collector/state/helper_call.h"
#include "collector/state/next_symbols.h"
#include "collector/state/process.h"
#include "collector/state/thread_table.h"

namespace ptmon::collector {
namespace {

// Long enough for a process's first perf event on a loaded machine.
constexpr uint64_t kArmingLimit = 500 * os::kMillisecond;
constexpr uint64_t kStopLimit = 5 * os::kSecond;
constexpr size_t kStackBytes = 1024UL * 1024;

// glibc sends signal 33 to every thread when the host calls setuid, and waits for each.
constexpr uint64_t kHelperMask = ~signal_bit(33);

enum class State { kStopped, kChanging, kRunning, kUnavailable };
constinit std::atomic<State> state = State::kStopped;
constinit pthread_t handle = 0;
constinit uint32_t last_tid = 0;
constinit HelperLink link;
constinit std::optional<const sandbox::Filter*> inherited_filters;

// Of the host's descriptors it keeps only the jail's file, which it needs for its dumps.
bool take_private_descriptor_table() {
  const int kept = jail_file.descriptor();
  if (os::sys(SYS_close_range, kept + 1, ~0U, CLOSE_RANGE_UNSHARE) == 0)
    return kept <= 0 || os::sys(SYS_close_range, 0, kept - 1, 0) == 0;
  if (os::sys(SYS_unshare, CLONE_FILES) != 0) return false;
  rlimit limit{};
  os::sys(SYS_getrlimit, RLIMIT_NOFILE, &limit);
  for (int i = 0; i < static_cast<int>(std::min<rlim_t>(limit.rlim_cur, 1 << 20)); ++i) {
    if (i != kept) os::sys(SYS_close, i);
  }
  return true;
}

bool can_run_helper() {
  return sandbox::can_run(sandbox::Part::kHelperStart) && sandbox::can_run(sandbox::Part::kHelper);
}

void* run_helper(void*) {
  if (inherited_filters) sandbox::set_own_chain(*inherited_filters);
  os::sys(SYS_rt_sigprocmask, SIG_SETMASK, &kHelperMask, nullptr, sizeof kHelperMask);
  os::sys(SYS_prctl, PR_SET_NAME, "ptmon");
  helper_tid = last_tid = os::thread_id();
  if (can_run_helper() && take_private_descriptor_table()) {
    run_event_loop(link);
  } else {
    process.source_note.clear() << "the helper thread is off: it is denied its system calls.";
  }
  helper_tid = 0;
  helper_exists = link.serving = false;
  link.release_waiters();
  return nullptr;
}

bool create_helper() {
  // Blocked from its first instruction, or it could take a signal that is meant for the host.
  uint64_t host_mask = 0;
  os::sys(SYS_rt_sigprocmask, SIG_SETMASK, &kHelperMask, &host_mask, sizeof host_mask);
  pthread_attr_t attributes;
  pthread_attr_init(&attributes);
  pthread_attr_setstacksize(&attributes, kStackBytes);
  inherited_filters = sandbox::chain_to_inherit();
  int error = next().pthread_create(&handle, &attributes, run_helper, nullptr);
  // The host's thread-local variables may not fit.
  if (error == EINVAL) error = next().pthread_create(&handle, nullptr, run_helper, nullptr);
  os::sys(SYS_rt_sigprocmask, SIG_SETMASK, &host_mask, nullptr, sizeof host_mask);
  return error == 0;
}

}  // namespace

void HelperLink::release_waiters() {
  arms_on_request = false;
  served = requested.load();
  os::wake_all(served);
}

bool start_helper() {
  State expected = State::kStopped;
  if (state != expected || !can_run_helper() ||
      !state.compare_exchange_strong(expected, State::kChanging)) {
    return false;
  }
  link.stopping = false;
  helper_exists = link.arms_on_request = true;
  const bool created = create_helper();
  if (!created) helper_exists = link.arms_on_request = false;
  state = created ? State::kRunning : State::kUnavailable;
  return created;
}

bool stop_helper() {
  State expected = State::kRunning;
  if (!process.is_own_process() || !state.compare_exchange_strong(expected, State::kChanging)) {
    return false;
  }
  link.stopping = true;
  ring_doorbell();
  if (!sandbox::can_run(sandbox::Part::kHelperJoin)) {
    // It leaves by itself, at its next tick if it could not be rung.
    state = State::kUnavailable;
    return false;
  }
  int cancel_state = 0;
  pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
  const uint64_t deadline = os::now() + kStopLimit;
  const timespec limit = os::to_timespec(deadline);
  const bool joined = next().pthread_clockjoin_np(handle, nullptr, CLOCK_MONOTONIC, &limit) == 0;
  pthread_setcancelstate(cancel_state, nullptr);
  // The kernel wakes a joiner a moment before it takes the thread out of the process.
  while (joined && os::sys(SYS_tgkill, process.pid, last_tid, 0) == 0 && os::now() < deadline) {
    os::sleep_for(50 * os::kMicrosecond);
  }
  state = joined ? State::kStopped : State::kUnavailable;
  return joined;
}

bool is_helper_serving() { return link.serving; }

void reset_helper_after_fork() {
  state = State::kStopped;
  helper_tid = 0;
  helper_exists = link.serving = link.arms_on_request = false;
  reset_helper_call_after_fork();
}

bool wait_until_armed() {
  if (!link.arms_on_request || !process.is_own_process()) return false;
  const uint32_t ticket = ++link.requested;
  // The waiters may have been released just before.
  if (!link.arms_on_request) return false;
  ring_doorbell();
  const bool served = os::wait_until(link.served, kArmingLimit, [&](uint32_t latest) {
    return static_cast<int32_t>(latest - ticket) >= 0;
  });
  // Nobody else waits for a helper that is stuck. It opens the door again when it next runs.
  if (!served) link.arms_on_request = false;
  return link.arms_on_request && link.arms_breakpoints;
}

}  // namespace ptmon::collector
