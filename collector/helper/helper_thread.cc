#include "collector/helper/helper_thread.h"

#include <linux/close_range.h>
#include <sys/prctl.h>
#include <sys/resource.h>

#include <algorithm>
#include <cerrno>

#include "collector/crash/signal_mask.h"
#include "collector/dump/jail_file.h"
#include "collector/dump/status_records.h"
#include "collector/host/helper_link.h"
#include "collector/host/process.h"
#include "collector/host/scopes.h"
#include "collector/loader/next_symbols.h"
#include "collector/sandbox/parts.h"
#include "collector/state/thread_table.h"

namespace ptmon::collector {
namespace {

constexpr uint64_t kStopLimit = 5 * os::kSecond;
constexpr size_t kStackBytes = 1024UL * 1024;

// glibc sends signal 33 to every thread when the host calls setuid, and waits for each.
constexpr uint64_t kHelperMask = ~signal_bit(33);

enum class State { kStopped, kChanging, kRunning, kUnavailable };
PTMON_PER_RUN std::atomic<State> state = State::kStopped;
constinit pthread_t handle = 0;
constinit uint32_t last_tid = 0;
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
  helper.tid = last_tid = os::thread_id();
  if (can_run_helper() && take_private_descriptor_table()) {
    run_event_loop();
  } else {
    status_notes.source.clear() << "the helper thread is off: it is denied its system calls.";
  }
  helper.tid = 0;
  helper.exists = helper.serving = false;
  helper.release_waiters();
  return nullptr;
}

bool create_helper() {
  // Blocked from its first instruction, or it could take a signal that is meant for the host.
  const SignalScope quiet(kHelperMask);
  pthread_attr_t attributes;
  pthread_attr_init(&attributes);
  pthread_attr_setstacksize(&attributes, kStackBytes);
  inherited_filters = sandbox::chain_to_inherit();
  int error = next().pthread_create(&handle, &attributes, run_helper, nullptr);
  // The host's thread-local variables may not fit.
  if (error == EINVAL) error = next().pthread_create(&handle, nullptr, run_helper, nullptr);
  return error == 0;
}

}  // namespace

bool start_helper() {
  State expected = State::kStopped;
  if (state != expected || !can_run_helper() ||
      !state.compare_exchange_strong(expected, State::kChanging)) {
    return false;
  }
  helper.stopping = false;
  helper.exists = helper.arms_on_request = true;
  const bool created = create_helper();
  if (!created) helper.exists = helper.arms_on_request = false;
  state = created ? State::kRunning : State::kUnavailable;
  return created;
}

bool stop_helper() {
  State expected = State::kRunning;
  if (!this_run.is_own_process() || !state.compare_exchange_strong(expected, State::kChanging)) {
    return false;
  }
  helper.stopping = true;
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
  while (joined && os::sys(SYS_tgkill, this_run.pid, last_tid, 0) == 0 && os::now() < deadline) {
    os::sleep_for(50 * os::kMicrosecond);
  }
  state = joined ? State::kStopped : State::kUnavailable;
  return joined;
}

}  // namespace ptmon::collector
