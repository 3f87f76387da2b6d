#include "collector/probes/code_pages.h"

#include <algorithm>
#include <cstring>
#include <set>

#include "common/os/syscall.h"

namespace ptmon::collector {
namespace {

int replace_pages(uintptr_t begin, size_t size, std::span<const CodeEdit> edits, CodeFile file) {
  constexpr int kWritable = PROT_READ | PROT_WRITE;
  const long copy = file.descriptor >= 0 ? os::sys(SYS_mmap, nullptr, size, kWritable, MAP_PRIVATE,
                                                   file.descriptor, begin - file.origin)
                                         : os::sys(SYS_mmap, nullptr, size, kWritable,
                                                   MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (copy < 0) return static_cast<int>(-copy);
  auto* bytes = reinterpret_cast<uint8_t*>(copy);
  std::memcpy(bytes, reinterpret_cast<const void*>(begin), size);
  for (const CodeEdit& edit : edits) {
    if (edit.address - begin < size) std::ranges::copy(edit.bytes, bytes + (edit.address - begin));
  }
  long result = os::sys(SYS_mprotect, copy, size, PROT_READ | PROT_EXEC);
  if (result == 0)
    result = os::sys(SYS_mremap, copy, size, size, MREMAP_MAYMOVE | MREMAP_FIXED, begin);
  if (result >= 0) return 0;
  os::sys(SYS_munmap, copy, size);
  // A file on a volume that is mounted noexec cannot back code.
  return file.descriptor >= 0 ? replace_pages(begin, size, edits, {}) : static_cast<int>(-result);
}

}  // namespace

int replace_code(std::span<const CodeEdit> edits, CodeFile file) {
  std::set<uintptr_t> pages;
  for (const CodeEdit& edit : edits) {
    const uintptr_t last = (edit.address + edit.bytes.size() - 1) / os::kPageSize;
    for (uintptr_t page = edit.address / os::kPageSize; page <= last; ++page) pages.insert(page);
  }
  for (auto page = pages.begin(); page != pages.end();) {
    const uintptr_t first = *page;
    size_t count = 0;
    for (; page != pages.end() && *page == first + count; ++page) ++count;
    if (const int error = replace_pages(first * os::kPageSize, count * os::kPageSize, edits, file))
      return error;
  }
  return 0;
}

}  // namespace ptmon::collector
