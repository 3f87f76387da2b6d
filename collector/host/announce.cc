#include "collector/host/announce.h"

#include <poll.h>
#include <sys/resource.h>
#include <unistd.h>

#include "collector/host/helper_link.h"
#include "common/os/syscall.h"

namespace ptmon::collector {
namespace {

// Zero if there is no standard error.
constinit std::atomic<ino_t> adopted_inode = 0;
constinit std::atomic<dev_t> adopted_device = 0;

bool is_ready_for(int descriptor, const struct stat& status, size_t size) {
  if (S_ISREG(status.st_mode)) {
    rlimit limit{RLIM_INFINITY, RLIM_INFINITY};
    os::sys(SYS_getrlimit, RLIMIT_FSIZE, &limit);
    return static_cast<rlim_t>(status.st_size) + size <= limit.rlim_cur;
  }
  pollfd output{descriptor, POLLOUT, 0};
  return os::sys(SYS_poll, &output, 1, 0) == 1 && output.revents == POLLOUT;
}

void write_if_standard_error(int descriptor, std::string_view text) {
  struct stat status {};
  if (os::status_of(descriptor, status) == 0 && status.st_ino == adopted_inode &&
      status.st_dev == adopted_device && is_ready_for(descriptor, status, text.size())) {
    os::sys(SYS_write, descriptor, text.data(), text.size());
  }
}

}  // namespace

void adopt_standard_error() {
  struct stat status {};
  os::status_of(STDERR_FILENO, status);
  adopted_device = status.st_dev;
  adopted_inode = status.st_ino;
}

void announce(std::string_view text) {
  if (text.empty() || adopted_inode == 0) return;
  if (os::thread_id() != helper.tid) return write_if_standard_error(STDERR_FILENO, text);
  // The helper has a descriptor table of its own.
  const os::Descriptor self(os::sys(SYS_pidfd_open, os::process_id(), 0));
  const os::Descriptor output(os::sys(SYS_pidfd_getfd, self.get(), STDERR_FILENO, 0));
  write_if_standard_error(output.get(), text);
}

}  // namespace ptmon::collector
