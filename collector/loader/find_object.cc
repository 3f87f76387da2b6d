#include "collector/loader/find_object.h"

#include <array>
#include <atomic>
#include <span>

#include "collector/host/self_memory.h"
#include "collector/loader/dynamic_symbols.h"
#include "collector/loader/modules.h"
#include "recovery/frame_index.h"
#include "recovery/loaded_code.h"

namespace ptmon::collector {
namespace {

// Both are null until the constructor below has run.
constinit std::atomic<decltype(&_dl_find_object)> glibcs_find_object = nullptr;
constinit std::atomic<link_map*> own_entry = nullptr;

[[gnu::constructor(101)]] void look_up_find_object() {
  void* found = dlsym(RTLD_NEXT, "_dl_find_object");
  // A lookup that failed must not show in the host's next dlerror.
  if (found == nullptr) dlerror();
  glibcs_find_object = reinterpret_cast<decltype(&_dl_find_object)>(found);
  own_entry = const_cast<link_map*>(own_module());
}

// Fills `result` if the module holds the address.
bool describe_if_holder(uintptr_t address, link_map* entry, uintptr_t bias,
                        std::span<const Elf64_Phdr> segments, dl_find_object& result) {
  const format::Module module = module_of(bias, segments);
  if (address < module.begin || address >= module.end) return false;
  result.dlfo_flags = 0;
  result.dlfo_map_start = reinterpret_cast<void*>(module.begin);
  result.dlfo_map_end = reinterpret_cast<void*>(module.end);
  result.dlfo_link_map = entry;
  result.dlfo_eh_frame = nullptr;
  for (const Elf64_Phdr& segment : segments) {
    if (segment.p_type == PT_GNU_EH_FRAME)
      result.dlfo_eh_frame = reinterpret_cast<void*>(bias + segment.p_vaddr);
  }
  return true;
}

// A library begins at its bias, so only the nearest one below the address can hold it.
bool find_in_libraries(uintptr_t address, dl_find_object& result) {
  link_map* nearest = nullptr;
  uintptr_t bias = 0;
  link_map* entry = _r_debug.r_map;
  for (size_t count = 0; entry != nullptr && count < ModuleWalker::kMostModules; ++count) {
    const auto copy = read_value<link_map>(reinterpret_cast<uintptr_t>(entry));
    if (!copy) break;
    if (copy->l_addr <= address && copy->l_addr > bias) {
      nearest = entry;
      bias = copy->l_addr;
    }
    entry = copy->l_next;
  }
  std::array<Elf64_Phdr, 24> room;
  return nearest != nullptr &&
         describe_if_holder(address, nearest, bias, read_segments(bias, room), result);
}

}  // namespace

bool find_object_in_link_map(uintptr_t address, dl_find_object& result) {
  const auto find_in = [&](link_map* entry, std::span<const Elf64_Phdr> segments) {
    return entry != nullptr && describe_if_holder(address, entry, entry->l_addr, segments, result);
  };
  // An exception in the helper thread must find its handler even where the kernel refuses to read.
  return find_in(_r_debug.r_map, executable_segments()) || find_in(own_entry, own_segments()) ||
         find_in_libraries(address, result);
}

// NOLINTNEXTLINE(readability-identifier-naming): the linker's name
extern "C" int __wrap__dl_find_object(void* address, dl_find_object* result) {
  if (const auto glibcs = glibcs_find_object.load()) return glibcs(address, result);
  return find_object_in_link_map(reinterpret_cast<uintptr_t>(address), *result) ? 0 : -1;
}

// The library's private unwinder asks here for the unwind entry of an address (--wrap), for
// recovery and for the helper's exceptions. libgcc's own _Unwind_Find_FDE takes the loader's lock
// if it was built for a glibc before 2.35, so a failing thread could wait there for good.

// libgcc's dwarf_eh_bases. Tables for x86-64 use neither of the first two.
struct UnwindBases {
  uintptr_t text;
  uintptr_t data;
  uintptr_t function;
};

// NOLINTNEXTLINE(readability-identifier-naming): the linker's name
extern "C" const void* __wrap__Unwind_Find_FDE(uintptr_t address, UnwindBases* bases) {
  recovery::LoadedCode::Landmarks landmarks;
  landmarks.executable_segments = executable_segments();
  recovery::LoadedCode code(landmarks);
  const auto range = recovery::range_at(code, address);
  if (!range) return nullptr;
  *bases = {0, 0, range->begin};
  return reinterpret_cast<const void*>(range->entry);
}

}  // namespace ptmon::collector
