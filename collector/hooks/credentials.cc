// glibc repeats these calls on every thread, and aborts if the results differ. A host that has only
// one thread of its own may have changed that thread's capabilities, which ours would not share. So
// the helper leaves first, and returns with the host's next thread.

#include <cerrno>

#include "collector/helper/helper_thread.h"
#include "collector/hooks/hook.h"

namespace ptmon::collector {
namespace {

const NextSymbols& next_without_helper() {
  const int saved_errno = errno;
  if (threads.live() == 1) stop_helper();
  errno = saved_errno;
  return next();
}

}  // namespace

PTMON_HOOK(int, setuid, (uid_t user)) { return next_without_helper().setuid(user); }
PTMON_HOOK(int, setgid, (gid_t group)) { return next_without_helper().setgid(group); }
PTMON_HOOK(int, seteuid, (uid_t user)) { return next_without_helper().seteuid(user); }
PTMON_HOOK(int, setegid, (gid_t group)) { return next_without_helper().setegid(group); }
PTMON_HOOK(int, setreuid, (uid_t real, uid_t effective)) {
  return next_without_helper().setreuid(real, effective);
}
PTMON_HOOK(int, setregid, (gid_t real, gid_t effective)) {
  return next_without_helper().setregid(real, effective);
}
PTMON_HOOK(int, setresuid, (uid_t real, uid_t effective, uid_t saved)) {
  return next_without_helper().setresuid(real, effective, saved);
}
PTMON_HOOK(int, setresgid, (gid_t real, gid_t effective, gid_t saved)) {
  return next_without_helper().setresgid(real, effective, saved);
}
PTMON_HOOK(int, setgroups, (size_t count, const gid_t* groups)) {
  return next_without_helper().setgroups(count, groups);
}
PTMON_HOOK(int, initgroups, (const char* user, gid_t group)) {
  return next_without_helper().initgroups(user, group);
}

}  // namespace ptmon::collector
