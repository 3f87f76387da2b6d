#pragma once

#include <array>
#include <cstdint>

#include "common/format/record_writer.h"
#include "common/os/syscall.h"

namespace ptmon::collector {

// Writes ranges of the host's memory to a dump, then the pages that they point to, breadth first
// and within limits. Signal-safe, and too large for a stack.
class MemoryCapture {
 public:
  void start(format::RecordWriter& writer);

  // Pointers into [begin, end) lead nowhere: the bytes are code, or are captured by other means.
  void exclude(uintptr_t begin, uintptr_t end);

  void add_range(uintptr_t begin, size_t size, bool follow_pointers);
  // Memory as it was earlier.
  void add_copy(uintptr_t address, std::span<const std::byte> bytes, bool follow_pointers);
  void add_pointer(uintptr_t value);
  void add_pointed_pages();

 private:
  static constexpr size_t kMostCandidates = 4096;
  static constexpr size_t kMostPages = 256;

  struct Range {
    uintptr_t begin;
    uintptr_t end;
  };

  void add_page(uintptr_t page);
  size_t write(uintptr_t address, size_t size, bool follow_pointers);

  format::RecordWriter* writer_ = nullptr;
  std::array<Range, 512> excluded_{};
  size_t excluded_count_ = 0;
  std::array<uintptr_t, kMostCandidates> queue_{};
  size_t queued_ = 0;
  size_t taken_ = 0;
  size_t pages_written_ = 0;
  std::array<uintptr_t, 2 * kMostCandidates> seen_{};
  std::array<uintptr_t, 4 * os::kPageSize / sizeof(uintptr_t)> words_{};
};

}  // namespace ptmon::collector
