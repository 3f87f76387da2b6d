#include "common/os/dump_folder.h"

#include <fcntl.h>
#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <climits>

#include "common/os/seccomp.h"

namespace ptmon::os {
namespace {

constexpr int kFolderFlags = O_PATH | O_DIRECTORY | O_CLOEXEC;
constexpr mode_t kPrivate = 0700;

// /var/tmp outlasts a reboot, and exists for services that have no home.
template <size_t Capacity>
void append_default(Text<Capacity>& path) {
  path << "/var/tmp/ptmon-" << sys(SYS_geteuid);
}

// The umask may have taken away the owner's own rights.
void restore_owners_rights(int above, const char* name) {
  struct stat status {};
  if (sys(SYS_newfstatat, above, name, &status, AT_SYMLINK_NOFOLLOW) == 0 &&
      S_ISDIR(status.st_mode) && status.st_uid == sys(SYS_geteuid) &&
      (status.st_mode & kPrivate) != kPrivate) {
    sys(SYS_fchmodat, above, name, (status.st_mode & ALLPERMS) | kPrivate);
  }
}

long make_private_folder(int above, const char* name) {
  const long made = sys(SYS_mkdirat, above, name, kPrivate);
  if (made == 0) restore_owners_rights(above, name);
  return made;
}

bool is_trusted(uid_t user) { return user == 0 || user == sys(SYS_geteuid); }

// With an access list, the group's bits are only a limit for those whom the list names.
bool lists_other_writers(int opened, const struct stat& status) {
  // A filter may punish so rare a call.
  if (is_filtered()) return false;
  struct {
    posix_acl_xattr_header header;
    std::array<posix_acl_xattr_entry, 32> entries;
  } list{};
  // An O_PATH descriptor has no attributes.
  const Descriptor readable(sys(SYS_openat, opened, ".", O_RDONLY | O_CLOEXEC));
  const long size = sys(SYS_fgetxattr, readable.valid() ? readable.get() : opened,
                        "system.posix_acl_access", &list, sizeof list);
  return size == -ERANGE || std::ranges::any_of(list.entries, [&](const auto& entry) {
           return (entry.e_tag == ACL_USER || entry.e_tag == ACL_GROUP) &&
                  (entry.e_perm & ACL_WRITE) != 0 && entry.e_id != status.st_uid &&
                  !is_trusted(entry.e_id);
         });
}

// A group with its owner's number is that user's private one, which umask 002 makes a writer.
bool lets_others_write(int opened, const struct stat& status) {
  return (status.st_mode & S_IWOTH) != 0 ||
         ((status.st_mode & S_IWGRP) != 0 &&
          (status.st_gid != status.st_uid || lists_other_writers(opened, status)));
}

// Opens a path one name at a time, and follows a link only if it is this user's or root's.
class Walk {
 public:
  // `flags` are for the last name.
  Descriptor open(int start, std::string_view rest, int flags, bool create) {
    Descriptor reached(sys(SYS_openat, start, rest.starts_with('/') ? "/" : ".", kFolderFlags));
    while (reached.valid() && !rest.empty()) {
      const size_t length = std::min(rest.find('/'), rest.size());
      Text<NAME_MAX + 1> name;
      name << std::string_view(rest.data(), length);
      rest.remove_prefix(std::min(length + 1, rest.size()));
      if (name.empty()) continue;
      if (name.overflowed()) return Descriptor(-ENAMETOOLONG);
      const int own_flags = rest.empty() ? flags : kFolderFlags;
      Descriptor next = open_entry(reached.get(), name.c_str(), own_flags);
      if (create && next.error() == ENOENT) {
        const long made = make_private_folder(reached.get(), name.c_str());
        next = open_entry(reached.get(), name.c_str(), own_flags);
        if (next.error() == ENOENT && made < 0) return Descriptor(made);
      }
      reached = std::move(next);
    }
    return reached;
  }

 private:
  Descriptor open_entry(int folder, const char* name, int flags) {
    Descriptor entry(sys(SYS_openat, folder, name, flags | O_NOFOLLOW));
    if (entry.valid()) return entry;
    Descriptor link(sys(SYS_openat, folder, name, O_PATH | O_NOFOLLOW | O_CLOEXEC));
    struct stat status {};
    if (status_of(link.get(), status) != 0 || !S_ISLNK(status.st_mode)) return entry;
    if (!is_trusted(status.st_uid)) return Descriptor(-kOthersLink);
    // One such as /proc/PID/root does not lead where its text says.
    if (is_in_proc(status)) return Descriptor(sys(SYS_openat, folder, name, flags));
    if (links_left_-- == 0) return Descriptor(-ELOOP);
    // The kernel would follow the links in the target too, whoever made them.
    std::array<char, 512> target{};
    const long size = sys(SYS_readlinkat, link.get(), "", target.data(), target.size());
    link = Descriptor(-EBADF);  // the host may have few to spare
    if (size < 0 || size == std::ssize(target)) return Descriptor(size < 0 ? size : -ENAMETOOLONG);
    return open(folder, {target.data(), static_cast<size_t>(size)}, flags, false);
  }

  static bool is_in_proc(const struct stat& status) {
    struct stat known {};
    return sys(SYS_newfstatat, AT_FDCWD, "/proc/self", &known, AT_SYMLINK_NOFOLLOW) == 0 &&
           known.st_dev == status.st_dev;
  }

  int links_left_ = 8;  // each takes room on a signal handler's stack
};

Descriptor unless_others_can_write(Descriptor opened, bool may_have_any_owner) {
  if (!opened.valid()) return opened;
  struct stat status {};
  if (const long result = status_of(opened.get(), status); result != 0) return Descriptor(result);
  const bool is_safe =
      !lets_others_write(opened.get(), status) && (may_have_any_owner || is_trusted(status.st_uid));
  return is_safe ? std::move(opened) : Descriptor(-kOthersCanWrite);
}

}  // namespace

std::string_view folder_error_text(int error) {
  if (error == kOthersCanWrite) return "another user can write to it";
  return error == kOthersLink ? "another user's link leads to it" : error_text(error);
}

void append_default_folder(Path& path) { append_default(path); }

Descriptor open_folder(const Path& path, bool create) {
  return unless_others_can_write(Walk().open(AT_FDCWD, path.view(), kFolderFlags, create),
                                 sys(SYS_geteuid) == 0);
}

Descriptor open_trusted_file(int folder, const char* name) {
  // Not blocking, in case it is a pipe.
  return unless_others_can_write(
      Walk().open(folder, name, O_RDONLY | O_CLOEXEC | O_NONBLOCK, false), false);
}

Descriptor create_private_file(int folder, const char* name) {
  constexpr mode_t kMode = 0600;
  Descriptor file(sys(SYS_openat, folder, name, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, kMode));
  struct stat status {};
  if (status_of(file.get(), status) != 0) return file;
  if ((status.st_mode & kMode) != kMode) sys(SYS_fchmod, file.get(), kMode);
  // A host that has closed its standard output may still print.
  if (file.get() > STDERR_FILENO) return file;
  Descriptor moved(sys(SYS_fcntl, file.get(), F_DUPFD_CLOEXEC, STDERR_FILENO + 1));
  return moved.valid() ? std::move(moved) : std::move(file);
}

Descriptor open_default_folder(bool create) {
  Text<64> path;
  append_default(path);
  if (create) sys(SYS_mkdirat, AT_FDCWD, path.c_str(), kPrivate);
  // Also where it exists, since no user chose its rights.
  restore_owners_rights(AT_FDCWD, path.c_str());
  Descriptor folder(sys(SYS_openat, AT_FDCWD, path.c_str(), kFolderFlags | O_NOFOLLOW));
  if (!folder.valid()) return folder;
  struct stat status {};
  const bool ours = status_of(folder.get(), status) == 0 && status.st_uid == sys(SYS_geteuid) &&
                    (status.st_mode & (S_IWGRP | S_IWOTH)) == 0;
  return ours ? std::move(folder) : Descriptor(-EACCES);
}

}  // namespace ptmon::os
