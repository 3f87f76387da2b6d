// Calls that end the process, need it to be single-threaded, or unload code.

#include <cerrno>

#include "collector/crash/ending.h"
#include "collector/helper/helper_thread.h"
#include "collector/hooks/hook.h"
#include "collector/recover/named_sites.h"
#include "collector/state/module_history.h"
#include "collector/state/process.h"

namespace ptmon::collector {
namespace {

// The kernel refuses some namespace changes to a process with a second thread. If ours is the only
// other one it leaves, and returns with the host's next thread.
template <typename Call>
int retry_without_helper(Call call) {
  const int saved_errno = errno;
  const int result = call();
  if (result == 0 || (errno != EINVAL && errno != EUSERS)) return result;
  if (threads.live() != 1 || !process.is_own_process() || !stop_helper()) return result;
  errno = saved_errno;
  return call();
}

}  // namespace

PTMON_HOOK(void, abort, ()) {
  if (ThreadSlot* self = current_thread) self->aborting = true;
  next().abort();
}

PTMON_HOOK_AS("_exit", void, exit_now, (int status)) {
  dump_for_exit(status);
  next()._exit(status);
}

PTMON_HOOK_AS("_Exit", void, iso_exit_now, (int status)) {
  dump_for_exit(status);
  next()._exit(status);
}

PTMON_HOOK(void, quick_exit, (int status)) {
  dump_for_exit(status);
  next().quick_exit(status);
}

PTMON_HOOK(int, unshare, (int flags)) {
  return retry_without_helper([&] { return next().unshare(flags); });
}

PTMON_HOOK(int, setns, (int descriptor, int type)) {
  return retry_without_helper([&] { return next().setns(descriptor, type); });
}

PTMON_HOOK(int, dlclose, (void* library)) {
  if (process.threaded) remember_unloadable_modules();
  const UnloadingScope unloading;
  const int result = next().dlclose(library);
  note_unloading_done();
  return result;
}

}  // namespace ptmon::collector
