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

bool is_trusted(uid_t user) { return user == 0 || user == sys(SYS_geteuid); }

// A group with its owner's number is that user's private one, which umask 002 makes a writer.
bool lets_others_write(const struct stat& status) {
  return (status.st_mode & S_IWOTH) != 0 ||
         ((status.st_mode & S_IWGRP) != 0 && status.st_gid != status.st_uid);
}

// Follows a link only if it is this user's or root's.
Descriptor open_entry(int folder, const char* name, int flags) {
  Descriptor entry(sys(SYS_openat, folder, name, flags | O_NOFOLLOW));
  struct stat status {};
  if (entry.valid() || sys(SYS_newfstatat, folder, name, &status, AT_SYMLINK_NOFOLLOW) != 0 ||
      !S_ISLNK(status.st_mode)) {
    return entry;
  }
  return Descriptor(is_trusted(status.st_uid) ? sys(SYS_openat, folder, name, flags)
                                              : -kOthersLink);
}

Descriptor walk(std::string_view rest, bool create) {
  Descriptor folder(sys(SYS_openat, AT_FDCWD, rest.starts_with('/') ? "/" : ".", kFolderFlags));
  while (folder.valid() && !rest.empty()) {
    const size_t length = std::min(rest.find('/'), rest.size());
    Text<NAME_MAX + 1> name;
    name << std::string_view(rest.data(), length);
    rest.remove_prefix(std::min(length + 1, rest.size()));
    if (name.empty()) continue;
    if (name.overflowed()) return Descriptor(-ENAMETOOLONG);
    Descriptor next = open_entry(folder.get(), name.c_str(), kFolderFlags);
    if (create && next.error() == ENOENT) {
      const long made = sys(SYS_mkdirat, folder.get(), name.c_str(), kPrivate);
      next = open_entry(folder.get(), name.c_str(), kFolderFlags);
      if (next.error() == ENOENT && made < 0) return Descriptor(made);
    }
    folder = std::move(next);
  }
  return folder;
}

Descriptor unless_others_can_write(Descriptor opened, bool may_have_any_owner) {
  if (!opened.valid()) return opened;
  struct stat status {};
  if (const long result = sys(SYS_fstat, opened.get(), &status); result != 0)
    return Descriptor(result);
  const bool is_safe =
      !lets_others_write(status) && (may_have_any_owner || is_trusted(status.st_uid));
  return is_safe ? std::move(opened) : Descriptor(-kOthersCanWrite);
}

}  // namespace

std::string_view folder_error_text(int error) {
  if (error == kOthersCanWrite) return "another user can write to it";
  return error == kOthersLink ? "another user's link leads to it" : error_text(error);
}

void append_default_folder(Path& path) { append_default(path); }

Descriptor open_folder(const Path& path, bool create) {
  return unless_others_can_write(walk(path.view(), create), sys(SYS_geteuid) == 0);
}

Descriptor open_trusted_file(int folder, const char* name) {
  // Not blocking, in case it is a pipe.
  return unless_others_can_write(open_entry(folder, name, O_RDONLY | O_CLOEXEC | O_NONBLOCK),
                                 false);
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
