#include "common/os/dump_folder.h"

#include <fcntl.h>
#include <sys/stat.h>

#include <cerrno>
#include <climits>

namespace ptmon::os {
namespace {

constexpr int kFolderFlags = O_PATH | O_DIRECTORY | O_CLOEXEC;
constexpr mode_t kPrivate = 0700;

// /var/tmp outlasts a reboot, and exists for services that have no home.
template <size_t Capacity>
void append_default(Text<Capacity>& path) {
  path << "/var/tmp/ptmon-" << sys(SYS_geteuid);
}

}  // namespace

void append_default_folder(Path& path) { append_default(path); }

Descriptor open_folder(const Path& path, bool create) {
  Descriptor folder(sys(SYS_openat, AT_FDCWD, path.c_str(), kFolderFlags));
  if (!create || folder.error() != ENOENT) return folder;

  std::string_view rest = path.view();
  folder = Descriptor(sys(SYS_openat, AT_FDCWD, rest.starts_with('/') ? "/" : ".", kFolderFlags));
  while (folder.valid() && !rest.empty()) {
    const size_t length = std::min(rest.find('/'), rest.size());
    Text<NAME_MAX + 1> name;
    name << std::string_view(rest.data(), length);
    rest.remove_prefix(std::min(length + 1, rest.size()));
    if (name.empty()) continue;
    const long made = sys(SYS_mkdirat, folder.get(), name.c_str(), kPrivate);
    folder = Descriptor(sys(SYS_openat, folder.get(), name.c_str(), kFolderFlags));
    if (folder.error() == ENOENT && made < 0) return Descriptor(made);
  }
  return folder;
}

Descriptor open_default_folder(bool create) {
  Text<64> path;
  append_default(path);
  if (create) sys(SYS_mkdirat, AT_FDCWD, path.c_str(), kPrivate);
  Descriptor folder(sys(SYS_openat, AT_FDCWD, path.c_str(), kFolderFlags | O_NOFOLLOW));
  if (!folder.valid()) return folder;
  struct stat status {};
  const bool ours = sys(SYS_fstat, folder.get(), &status) == 0 &&
                    status.st_uid == sys(SYS_geteuid) &&
                    (status.st_mode & (S_IWGRP | S_IWOTH)) == 0;
  return ours ? std::move(folder) : Descriptor(-EACCES);
}

}  // namespace ptmon::os
