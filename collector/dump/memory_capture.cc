#include "collector/dump/memory_capture.h"

#include <algorithm>
#include <cstring>

#include "collector/state/self_memory.h"
#include "common/format/dump.h"

namespace ptmon::collector {
namespace {

constexpr uintptr_t kLowestPointer = 0x10000;
constexpr uintptr_t kHighestPointer = uintptr_t{1} << 47;

// An object that starts near the end of a page continues on the next.
constexpr uintptr_t kObjectReach = 256;

}  // namespace

void MemoryCapture::start(format::RecordWriter& writer) {
  writer_ = &writer;
  if (queued_ > 0) seen_.fill(0);
  excluded_count_ = queued_ = taken_ = pages_written_ = 0;
}

void MemoryCapture::exclude(uintptr_t begin, uintptr_t end) {
  if (excluded_count_ < excluded_.size()) excluded_[excluded_count_++] = {begin, end};
}

void MemoryCapture::add_page(uintptr_t page) {
  if (queued_ == queue_.size()) return;
  size_t index = (page * 0x9e3779b97f4a7c15 >> 40) % seen_.size();
  for (; seen_[index] != 0; index = (index + 1) % seen_.size()) {
    if (seen_[index] == page) return;
  }
  seen_[index] = page;
  queue_[queued_++] = page;
}

void MemoryCapture::add_pointer(uintptr_t value) {
  if (value < kLowestPointer || value >= kHighestPointer) return;
  add_page(value / os::kPageSize);
  add_page((value + kObjectReach) / os::kPageSize);
}

size_t MemoryCapture::write(uintptr_t address, size_t size, bool follow_pointers) {
  const auto room = std::as_writable_bytes(std::span(words_)).first(size);
  const size_t readable = read_memory(address, room);
  if (readable > 0) writer_->write(format::Memory{address}, room.first(readable));
  if (follow_pointers) {
    for (size_t i = 0; i < readable / sizeof(uintptr_t); ++i) add_pointer(words_[i]);
  }
  return readable;
}

void MemoryCapture::add_range(uintptr_t begin, size_t size, bool follow_pointers) {
  const uintptr_t end = begin + size;
  for (uintptr_t address = begin & ~uintptr_t{7}; address < end;) {
    const size_t wanted = std::min(end - address, sizeof words_);
    const size_t readable = write(address, wanted, follow_pointers);
    // A range may start in a guard page, as the stack of an overflow does.
    address = readable > 0 ? address + readable : (address / os::kPageSize + 1) * os::kPageSize;
  }
}

void MemoryCapture::add_copy(uintptr_t address, std::span<const std::byte> bytes,
                             bool follow_pointers) {
  writer_->write(format::Memory{address}, bytes);
  if (!follow_pointers) return;
  for (size_t offset = -address % sizeof address; offset + sizeof address <= bytes.size();
       offset += sizeof address) {
    uintptr_t word = 0;
    std::memcpy(&word, &bytes[offset], sizeof word);
    add_pointer(word);
  }
}

void MemoryCapture::add_pointed_pages() {
  while (taken_ < queued_ && pages_written_ < kMostPages) {
    const uintptr_t address = queue_[taken_++] * os::kPageSize;
    const auto excluded = std::span(excluded_).first(excluded_count_);
    if (std::any_of(excluded.begin(), excluded.end(), [&](const Range& range) {
          return address >= range.begin && address + os::kPageSize <= range.end;
        })) {
      continue;
    }
    if (write(address, os::kPageSize, true) > 0) ++pages_written_;
  }
}

}  // namespace ptmon::collector
