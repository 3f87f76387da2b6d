#pragma once

#include <array>
#include <cstdint>

#include "collector/dump/pointed_pages.h"
#include "common/format/record_writer.h"
#include "common/os/syscall.h"

namespace ptmon::collector {

// Writes ranges of the host's memory to a dump, and at the end the pages that they point to. Pages
// that cannot be read are passed over. Signal-safe, and too large for a stack.
class MemoryCapture {
 public:
  struct Progress {
    size_t examined = 0;  // bytes from the start of the range
    size_t written = 0;   // of those, the bytes that took room in the dump
  };

  void start(format::RecordWriter& writer);

  // In each of these, `priority` is that of the pointers among the bytes.
  void add_range(uintptr_t begin, size_t size, Priority priority);
  // Memory as it was earlier.
  void add_copy(uintptr_t address, format::Bytes bytes, Priority priority);
  // Pages of zeros take no room. It stops where other bytes no longer fit into `room`.
  Progress add_sparse_range(uintptr_t begin, size_t size, size_t room, Priority priority);

  PointedPages& pointed_pages() { return pointed_pages_; }
  void finish() { pointed_pages_.write(*writer_); }

 private:
  // The result is empty if the first page cannot be read. It is valid until the next call.
  format::Bytes read(uintptr_t address, uintptr_t end);
  void write(uintptr_t address, format::Bytes bytes, Priority priority);

  format::RecordWriter* writer_ = nullptr;
  PointedPages pointed_pages_;
  std::array<std::byte, 16 * os::kPageSize> buffer_{};
};

}  // namespace ptmon::collector
