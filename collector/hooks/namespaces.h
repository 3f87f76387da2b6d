// Calls that change the process's namespaces or its root. A host makes them through their libc
// functions or through syscall().
#pragma once

#include <cerrno>

#include "collector/dump/jail_file.h"
#include "collector/helper/helper_thread.h"
#include "collector/hooks/errno_scope.h"
#include "collector/lifecycle.h"
#include "collector/sandbox/filters.h"
#include "collector/state/process.h"

namespace ptmon::collector {

// The kernel refuses some namespace changes to a process with a second thread. If ours is the only
// other one it leaves, and returns with the host's next thread.
template <typename Call>
auto retry_without_helper(Call call) {
  const int saved_errno = errno;
  const auto result = call();
  if (result == 0 || (errno != EINVAL && errno != EUSERS)) return result;
  if (threads.live() != 1 || !process.is_own_process() || !stop_helper()) return result;
  errno = saved_errno;
  return call();
}

template <typename Call>
auto change_root(Call call) {
  if (!initialize() || process.is_turned_off || !process.is_own_process()) return call();
  const os::Descriptor folder = jail_file.prepare();
  const auto result = call();
  const ErrnoScope keep_errno;
  // The helper copies the descriptor as it starts. A host that confines itself may have forbidden
  // new threads.
  if (jail_file.reserve(folder) && sandbox::own_chain() == nullptr && stop_helper()) start_helper();
  return result;
}

}  // namespace ptmon::collector
