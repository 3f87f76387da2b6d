// The file that takes the dump of a failure after chroot.
//
// From inside its new root, and usually as another user, a process can no longer reach the dump
// folder. A descriptor of the folder would be a way out of the jail, so the process keeps only one
// empty file there, which already has its final name. While any process holds that file it is
// locked, and an empty one that is not locked is removed with the folder's next dump.
#pragma once

#include <sys/types.h>

#include "common/os/syscall.h"
#include "common/os/text.h"

namespace ptmon::collector {

class JailFile {
 public:
  // Before chroot: opens the dump folder, unless there is a file already.
  os::Descriptor prepare();
  // After chroot: creates the file, unless the root is as it was. Returns whether it did.
  bool reserve(const os::Descriptor& folder);

  // The rest is signal-safe.
  [[nodiscard]] bool is_reserved() const { return inode_ != 0; }

  // Its number, or -1 if the calling thread's descriptor of that number is no longer the file.
  [[nodiscard]] int descriptor() const;

  // Empties the file for a dump, and returns its descriptor. Of the processes that share the file
  // through fork, only the first to ask gets it, and the others get -1.
  int claim();

  [[nodiscard]] std::string_view path() const { return path_.view(); }

 private:
  os::Path path_;
  int descriptor_ = 0;
  dev_t device_ = 0;
  ino_t inode_ = 0;
  dev_t old_root_device_ = 0;
  ino_t old_root_inode_ = 0;
  uint64_t owning_run_ = 0;
};

inline constinit JailFile jail_file;

}  // namespace ptmon::collector
