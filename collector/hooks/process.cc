// Calls that end the process, unload code, redirect standard error, or change the user.

#include "collector/host/process.h"
#include "collector/crash/ending.h"
#include "collector/helper/helper_thread.h"
#include "collector/hooks/hook.h"
#include "collector/host/announce.h"
#include "collector/host/scopes.h"
#include "collector/loader/module_history.h"
#include "collector/rollback/named_sites.h"

namespace ptmon::collector {
namespace {

int opened(int descriptor) {
  // A child of vfork shares the library's state, but not its parent's descriptors.
  if (descriptor == STDERR_FILENO && this_run.is_own_process()) adopt_standard_error();
  return descriptor;
}

FILE* reopened(FILE* stream) {
  if (stream != nullptr && stream == stderr) opened(fileno_unlocked(stream));
  return stream;
}

const NextSymbols& next_without_helper() {
  const ErrnoScope keep_errno;
  if (threads.live() == 1) stop_helper();
  return next();
}

}  // namespace

PTMON_HOOK(void, abort, ()) {
  if (ThreadSlot* self = current_thread) self->crash.aborting = true;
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

PTMON_HOOK(int, dlclose, (void* library)) {
  if (this_run.threaded) remember_unloadable_modules();
  const UnloadingScope unloading;
  const int result = next().dlclose(library);
  note_unloading_done();
  return result;
}

// The calls by which a host redirects its standard error on purpose; see host/announce.h.
PTMON_HOOK(int, dup2, (int from, int to)) { return opened(next().dup2(from, to)); }

PTMON_HOOK(int, dup3, (int from, int to, int flags)) {
  return opened(next().dup3(from, to, flags));
}

PTMON_HOOK(FILE*, freopen, (const char* path, const char* mode, FILE* stream)) {
  return reopened(next().freopen(path, mode, stream));
}

PTMON_HOOK(FILE*, freopen64, (const char* path, const char* mode, FILE* stream)) {
  return reopened(next().freopen64(path, mode, stream));
}

// glibc repeats these calls on every thread, and aborts if the results differ. A host that has only
// one thread of its own may have changed that thread's capabilities, which ours would not share. So
// the helper leaves first, and returns with the host's next thread.
#define PTMON_WITHOUT_HELPER(name, parameters, ...) \
  PTMON_HOOK(int, name, parameters) { return next_without_helper().name(__VA_ARGS__); }
PTMON_WITHOUT_HELPER(setuid, (uid_t user), user)
PTMON_WITHOUT_HELPER(setgid, (gid_t group), group)
PTMON_WITHOUT_HELPER(seteuid, (uid_t user), user)
PTMON_WITHOUT_HELPER(setegid, (gid_t group), group)
PTMON_WITHOUT_HELPER(setreuid, (uid_t real, uid_t effective), real, effective)
PTMON_WITHOUT_HELPER(setregid, (gid_t real, gid_t effective), real, effective)
PTMON_WITHOUT_HELPER(setresuid, (uid_t real, uid_t effective, uid_t saved), real, effective, saved)
PTMON_WITHOUT_HELPER(setresgid, (gid_t real, gid_t effective, gid_t saved), real, effective, saved)
PTMON_WITHOUT_HELPER(setgroups, (size_t count, const gid_t* groups), count, groups)
PTMON_WITHOUT_HELPER(initgroups, (const char* user, gid_t group), user, group)

}  // namespace ptmon::collector
