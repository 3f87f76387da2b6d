// The library's private unwinder asks here for the unwind entry of an address (--wrap), for
// recovery and for the helper's exceptions. libgcc's own _Unwind_Find_FDE takes the loader's lock
// if it was built for a glibc before 2.35, so a failing thread could wait there for good.

#include <sys/auxv.h>

#include "recovery/frame_index.h"
#include "recovery/loaded_code.h"

namespace ptmon::collector {

// libgcc's dwarf_eh_bases. Tables for x86-64 use neither of the first two.
struct UnwindBases {
  uintptr_t text;
  uintptr_t data;
  uintptr_t function;
};

// NOLINTNEXTLINE(readability-identifier-naming): the linker's name
extern "C" const void* __wrap__Unwind_Find_FDE(uintptr_t address, UnwindBases* bases) {
  recovery::LoadedCode::Landmarks landmarks;
  landmarks.executable_segments = {reinterpret_cast<const Elf64_Phdr*>(getauxval(AT_PHDR)),
                                   getauxval(AT_PHNUM)};
  recovery::LoadedCode code(landmarks);
  const auto range = recovery::range_at(code, address);
  if (!range) return nullptr;
  *bases = {0, 0, range->begin};
  return reinterpret_cast<const void*>(range->entry);
}

}  // namespace ptmon::collector
