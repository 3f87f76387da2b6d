#pragma once

#include <sys/stat.h>
#include <unistd.h>

#include <cerrno>
#include <filesystem>
#include <string>

#include "common/os/syscall.h"

namespace ptmon::os {

// Writes under a hidden name and renames, so the file is whole or as it was. Returns 0 or an error
// number. Not for the library.
inline int replace_file(const std::filesystem::path& path, std::string_view contents, mode_t mode) {
  std::string temporary = path.parent_path() / ".ptmon-XXXXXX";
  const Descriptor file(mkstemp(temporary.data()));
  if (!file.valid()) return errno;
  bool is_good = fchmod(file.get(), mode) == 0;
  while (is_good && !contents.empty()) {
    const ssize_t written = write(file.get(), contents.data(), contents.size());
    is_good = written > 0;
    if (is_good) contents.remove_prefix(static_cast<size_t>(written));
  }
  if (is_good && rename(temporary.c_str(), path.c_str()) == 0) return 0;
  const int error = errno;
  unlink(temporary.c_str());
  return error;
}

}  // namespace ptmon::os
