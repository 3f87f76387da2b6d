#pragma once

#include "common/os/syscall.h"

// The linker defines both for each module.
extern "C" [[gnu::visibility("hidden")]] char __bss_start;
extern "C" [[gnu::visibility("hidden")]] char _end;

namespace ptmon::collector {

// The library has megabytes of static tables and workspaces, of which a process touches a few
// pages. Where transparent huge pages are always on, each touch could bring in 2 MB. Call this
// first.
inline void keep_static_memory_sparse() {
  const uintptr_t begin = (reinterpret_cast<uintptr_t>(&__bss_start) + os::kPageSize - 1) /
                          os::kPageSize * os::kPageSize;
  os::sys(SYS_madvise, begin, reinterpret_cast<uintptr_t>(&_end) - begin, MADV_NOHUGEPAGE);
}

}  // namespace ptmon::collector
