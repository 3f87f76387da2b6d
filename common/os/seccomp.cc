#include "common/os/seccomp.h"

#include <fcntl.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>
#include <sys/wait.h>

#include <array>
#include <cerrno>
#include <charconv>
#include <string_view>

#include "common/os/syscall.h"

namespace ptmon::os {

bool is_filtered() { return sys(SYS_prctl, PR_GET_SECCOMP) != SECCOMP_MODE_DISABLED; }

unsigned count_filters() {
  if (!is_filtered()) return 0;
  const Descriptor file(
      sys(SYS_openat, AT_FDCWD, "/proc/thread-self/status", O_RDONLY | O_CLOEXEC));
  std::array<char, kPageSize> buffer{};
  const long size = sys(SYS_read, file.get(), buffer.data(), buffer.size());
  const std::string_view status(buffer.data(), size < 0 ? 0 : static_cast<size_t>(size));
  constexpr std::string_view kLabel = "Seccomp_filters:\t";
  unsigned count = 1;
  if (const size_t label = status.find(kLabel); label != status.npos) {
    std::from_chars(status.data() + label + kLabel.size(), status.data() + status.size(), count);
  }
  return count;
}

bool survives_system_call(long number) {
  if (!is_filtered()) return true;
  // With no exit signal the child raises no SIGCHLD, and only a wait with __WCLONE finds it.
  const long child = sys(SYS_clone, 0, nullptr, nullptr, nullptr, 0);
  if (child == 0) {
    sys(SYS_prctl, PR_SET_DUMPABLE, 0);
    sys(number, -1, -1, -1, -1, -1);
    sys(SYS_exit_group, 0);
  }
  int status = -1;
  while (child > 0 && sys(SYS_wait4, child, &status, __WCLONE, nullptr) == -EINTR) {
  }
  return status == 0;
}

}  // namespace ptmon::os
