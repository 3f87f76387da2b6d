#pragma once

#include <array>
#include <string_view>

#include "collector/dump/folder_cap.h"
#include "common/format/record_writer.h"
#include "common/os/syscall.h"
#include "common/os/text.h"

namespace ptmon::collector {

// A buffered file in the dump folder, which gets its name only once it is whole. It falls back to
// the user's default folder where the configured one cannot be written. After chroot, a failure
// goes to the file of jail_file.h instead. Signal-safe, and too large for a stack.
class DumpFile {
 public:
  // Both return 0 or an error number. With breaks, a thread that shares the writer's core is not
  // kept from it for the whole dump.
  int open(std::string_view name, bool has_failed, bool takes_breaks);
  int commit();
  // Call it after every commit. It applies the folder's limits, once the dump itself is safe.
  void close();

  static void append(void* self, format::Bytes bytes);

  // After a failure to open: the folder that was tried first.
  [[nodiscard]] std::string_view path() const { return path_.view(); }

 private:
  int create_in(os::Descriptor folder);
  int open_in_jail(bool has_failed);
  void flush();
  void take_break_if_due();

  os::Path path_;
  os::Text<256> name_;
  os::Text<256> temporary_name_;
  FolderCap cap_;
  int folder_ = 0;
  int file_ = 0;
  int error_ = 0;
  bool is_jail_file_ = false;
  uint64_t written_ = 0;
  uint64_t largest_size_ = 0;
  uint64_t next_break_ = 0;
  size_t buffered_ = 0;
  std::array<std::byte, 32UL * 1024> buffer_{};
};

}  // namespace ptmon::collector
