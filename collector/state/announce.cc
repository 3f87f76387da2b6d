#include "collector/state/announce.h"

#include <poll.h>
#include <unistd.h>

#include "common/os/seccomp.h"
#include "common/os/syscall.h"

namespace ptmon::collector {
namespace {

void write_if_ready(int descriptor, std::string_view text) {
  pollfd output{descriptor, POLLOUT, 0};
  if (!text.empty() && os::sys(SYS_poll, &output, 1, 0) == 1 && output.revents == POLLOUT) {
    os::sys(SYS_write, descriptor, text.data(), text.size());
  }
}

}  // namespace

void announce(std::string_view text) { write_if_ready(STDERR_FILENO, text); }

void announce_from_helper(std::string_view text) {
  if (!os::survives_system_call(SYS_pidfd_open) || !os::survives_system_call(SYS_pidfd_getfd))
    return;
  const os::Descriptor self(os::sys(SYS_pidfd_open, os::process_id(), 0));
  const os::Descriptor output(os::sys(SYS_pidfd_getfd, self.get(), STDERR_FILENO, 0));
  if (output.valid()) write_if_ready(output.get(), text);
}

}  // namespace ptmon::collector
