#include "collector/dump/memory_capture.h"

#include <algorithm>
#include <cstring>

#include "collector/host/self_memory.h"
#include "common/format/dump.h"

namespace ptmon::collector {
namespace {

size_t rest_of_page(uintptr_t address) { return os::kPageSize - address % os::kPageSize; }

bool is_zero(format::Bytes bytes) {
  return bytes[0] == std::byte{0} &&
         std::memcmp(bytes.data(), bytes.data() + 1, bytes.size() - 1) == 0;
}

// The longest start of `bytes` whose pages are all zero, or of which none is.
format::Bytes first_run(uintptr_t address, format::Bytes bytes, bool of_zeros) {
  size_t size = 0;
  while (size < bytes.size()) {
    const auto page =
        bytes.subspan(size, std::min(rest_of_page(address + size), bytes.size() - size));
    if (is_zero(page) != of_zeros) break;
    size += page.size();
  }
  return bytes.first(size);
}

}  // namespace

void MemoryCapture::start(format::RecordWriter& writer) {
  writer_ = &writer;
  pointed_pages_.start();
}

format::Bytes MemoryCapture::read(uintptr_t address, uintptr_t end) {
  const size_t size = std::min(end - address, buffer_.size() - address % os::kPageSize);
  const std::span room = std::span(buffer_).first(size);
  return room.first(read_memory(address, room));
}

void MemoryCapture::write(uintptr_t address, format::Bytes bytes, Priority priority) {
  if (bytes.empty()) return;
  writer_->write(format::Memory{address}, bytes);
  pointed_pages_.add_words(address, bytes, priority);
}

void MemoryCapture::add_range(uintptr_t begin, size_t size, Priority priority) {
  const uintptr_t end = begin + size;
  pointed_pages_.note_captured(begin, end);
  for (uintptr_t address = begin & ~uintptr_t{7}; address < end;) {
    const format::Bytes bytes = read(address, end);
    write(address, bytes, priority);
    // A range may start in a guard page, as the stack of an overflow does.
    address += bytes.empty() ? rest_of_page(address) : bytes.size();
  }
}

void MemoryCapture::add_copy(uintptr_t address, format::Bytes bytes, Priority priority) {
  pointed_pages_.note_captured(address, address + bytes.size());
  write(address, bytes, priority);
}

MemoryCapture::Progress MemoryCapture::add_sparse_range(uintptr_t begin, size_t size, size_t room,
                                                        Priority priority) {
  Progress progress;
  format::ZeroMemory zeros;
  const auto end_zeros = [&] {
    if (zeros.size > 0) writer_->write(zeros);
    zeros.size = 0;
  };
  for (format::Bytes rest; progress.examined < size;) {
    const uintptr_t address = begin + progress.examined;
    if (rest.empty()) rest = read(address, begin + size);
    if (rest.empty()) {
      end_zeros();
      progress.examined = std::min(progress.examined + rest_of_page(address), size);
      continue;
    }
    format::Bytes run = first_run(address, rest, true);
    if (!run.empty()) {
      if (zeros.size == 0) zeros.address = address;
      zeros.size += run.size();
    } else {
      end_zeros();
      run = first_run(address, rest, false);
      run = run.first(std::min(run.size(), room - progress.written));
      if (run.empty()) break;
      write(address, run, priority);
      progress.written += run.size();
    }
    progress.examined += run.size();
    rest = rest.subspan(run.size());
  }
  end_zeros();
  pointed_pages_.note_captured(begin, begin + progress.examined);
  return progress;
}

}  // namespace ptmon::collector
