#include "collector/dump/folder.h"

#include <fcntl.h>

#include <cerrno>

#include "collector/dump/jail_file.h"
#include "collector/host/announce.h"
#include "collector/host/process.h"
#include "collector/sandbox/parts.h"
#include "common/os/dump_folder.h"

namespace ptmon::collector {
namespace {

// Unlike access(), this asks as the effective user, and notices a file system such as /proc.
int try_writing_in(int folder) {
  const os::Descriptor unnamed(
      os::sys(SYS_openat, folder, ".", O_TMPFILE | O_WRONLY | O_CLOEXEC, 0600));
  if (unnamed.error() != EOPNOTSUPP && unnamed.error() != EISDIR) return unnamed.error();
  os::Text<64> name;
  name << ".ptmon-" << this_run.id;
  const long made = os::sys(SYS_mkdirat, folder, name.c_str(), 0700);
  if (made == 0) os::sys(SYS_unlinkat, folder, name.c_str(), AT_REMOVEDIR);
  return static_cast<int>(-made);
}

// A folder that is missing will be created in the nearest one above it that exists.
int try_folder(os::Descriptor folder, std::string_view path) {
  static constinit os::Path above;
  while (folder.error() == ENOENT && path.size() > 1 && path.find('/') != path.npos) {
    path = {path.data(), std::max<size_t>(path.rfind('/'), 1)};
    folder = os::Descriptor(os::sys(SYS_openat, AT_FDCWD, (above.clear() << path).c_str(),
                                    O_PATH | O_DIRECTORY | O_CLOEXEC));
  }
  return folder.valid() ? try_writing_in(folder.get()) : folder.error();
}

}  // namespace

void name_preferred_folder(os::Path& path) {
  if ((path.clear() << process.options.folder.view()).empty()) os::append_default_folder(path);
}

os::Descriptor open_preferred_folder(bool create) {
  const os::Path& configured = process.options.folder;
  return configured.empty() ? os::open_default_folder(create) : os::open_folder(configured, create);
}

void check_dump_folder() {
  if (jail_file.is_reserved() || !sandbox::can_run(sandbox::Part::kDumps)) return;
  static constinit os::Path path;
  const auto [error, fallback_error] = use_dump_folder(path, false, [](os::Descriptor folder) {
    const int result = try_folder(std::move(folder), path.view());
    // The host may have descriptors to spare later, and the helper has its own.
    return result == EMFILE ? 0 : result;
  });
  if (error == 0 && fallback_error == 0) return;
  os::Message line;
  line << "ptmon: ";
  if (error != 0)
    line << process.options.folder.view() << " is not used: " << os::folder_error_text(error)
         << ". ";
  if (fallback_error == 0) {
    line << "Dumps go to " << path.view() << ".";
  } else {
    line << "No dump can be written to " << path.view() << ": "
         << os::folder_error_text(fallback_error) << ".";
  }
  announce((line << " Give PTMON_DIR a folder of this user's own.\n").view());
}

}  // namespace ptmon::collector
