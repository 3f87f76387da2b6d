#include "collector/rollback/workspace.h"

#include "collector/host/process.h"
#include "common/os/seccomp.h"

namespace ptmon::collector {

PTMON_PER_RUN ShortLock SearchWorkspace::lock_;

recovery::LoadedCode loaded_code() {
  return recovery::LoadedCode({.c_library = process.c_library,
                               .loader = process.loader,
                               .monitor = reinterpret_cast<uintptr_t>(&patches),
                               .executable_segments = process.executable_segments,
                               .patches = patches.used(),
                               .probe_patches = probe_patches.used()});
}

bool SearchWorkspace::map() {
  if (memory_ != nullptr) return true;
  memory_ = os::map_pages(kBytes);
  if (memory_ == nullptr) return false;
  // A search touches a little of each of many arrays, and a core file needs none of it.
  if (!os::is_filtered()) {
    os::sys(SYS_madvise, memory_, kBytes, MADV_NOHUGEPAGE);
    os::sys(SYS_madvise, memory_, kBytes, MADV_DONTDUMP);
  }
  os::sys(SYS_mprotect, memory_, os::kPageSize, PROT_NONE);
  return true;
}

void SearchWorkspace::shrink() {
  if (used_at_ == 0 || os::now() < used_at_ + 2 * os::kSecond) return;
  const ShortLock::Guard guard(lock_, 0);
  if (!guard) return;
  os::sys(SYS_madvise, memory_, kBytes, MADV_DONTNEED);
  used_at_ = 0;
}

}  // namespace ptmon::collector
