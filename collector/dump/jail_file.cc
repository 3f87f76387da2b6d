#include "collector/dump/jail_file.h"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/resource.h>
#include <unistd.h>

#include "collector/dump/folder.h"
#include "collector/dump/folder_cap.h"
#include "collector/host/process.h"
#include "common/format/dump.h"
#include "common/os/dump_folder.h"

namespace ptmon::collector {
namespace {

struct stat root_status() {
  struct stat status {};
  os::sys(SYS_newfstatat, AT_FDCWD, "/", &status, 0);
  return status;
}

// Gives the file a number far above the host's, but not so far that the table has to grow much.
os::Descriptor moved_out_of_the_way(os::Descriptor file) {
  rlimit limit{};
  os::sys(SYS_getrlimit, RLIMIT_NOFILE, &limit);
  const rlim_t lowest = std::clamp<rlim_t>(limit.rlim_cur, 16, 1024) - 8;
  os::Descriptor moved(os::sys(SYS_fcntl, file.get(), F_DUPFD_CLOEXEC, lowest));
  return moved.valid() ? std::move(moved) : std::move(file);
}

}  // namespace

os::Descriptor JailFile::prepare() {
  if (is_reserved()) return os::Descriptor(-1);
  const struct stat root = root_status();
  old_root_device_ = root.st_dev;
  old_root_inode_ = root.st_ino;
  os::Descriptor found(-1);
  use_dump_folder(path_, true,
                  [&](os::Descriptor folder) { return (found = std::move(folder)).error(); });
  return found;
}

bool JailFile::reserve(const os::Descriptor& folder) {
  const struct stat root = root_status();
  if (!folder.valid() || (root.st_dev == old_root_device_ && root.st_ino == old_root_inode_))
    return false;
  const DumpName name = name_dump(0, format::kJailedVerdict);
  os::Descriptor file = os::create_private_file(folder.get(), name.c_str());
  struct stat status {};
  if (os::status_of(file.get(), status) != 0) return false;
  os::sys(SYS_flock, file.get(), LOCK_EX | LOCK_NB);
  descriptor_ = moved_out_of_the_way(std::move(file)).release();
  path_ << "/" << name.view();
  device_ = status.st_dev;
  inode_ = status.st_ino;
  // Without limits, this only removes what earlier processes have abandoned.
  static constinit FolderCap cap;
  cap.enforce(folder.get(), name.c_str(), {});
  return true;
}

int JailFile::descriptor() const {
  struct stat status {};
  const bool is_same = is_reserved() && os::status_of(descriptor_, status) == 0 &&
                       status.st_dev == device_ && status.st_ino == inode_;
  return is_same ? descriptor_ : -1;
}

int JailFile::claim() {
  const int file = descriptor();
  // The processes share the file's position, which pwrite leaves alone. The first moves it to 1.
  if (file < 0 || (owning_run_ != this_run.id && os::sys(SYS_lseek, file, 1, SEEK_CUR) != 1))
    return -1;
  owning_run_ = this_run.id;
  return os::sys(SYS_ftruncate, file, 0) == 0 ? file : -1;
}

}  // namespace ptmon::collector
