// Calls that end the process, need it to be single-threaded, change its root, or unload code.

#include "collector/state/process.h"
#include "collector/crash/ending.h"
#include "collector/hooks/hook.h"
#include "collector/hooks/namespaces.h"
#include "collector/rollback/named_sites.h"
#include "collector/state/module_history.h"

namespace ptmon::collector {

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
  next()._Exit(status);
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

PTMON_HOOK(int, chroot, (const char* path)) {
  return change_root([&] { return next().chroot(path); });
}

PTMON_HOOK(int, dlclose, (void* library)) {
  if (process.threaded) remember_unloadable_modules();
  const UnloadingScope unloading;
  const int result = next().dlclose(library);
  note_unloading_done();
  return result;
}

}  // namespace ptmon::collector
