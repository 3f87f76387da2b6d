#include "collector/state/find_object.h"

#include <sys/auxv.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <cstring>
#include <span>

#include "collector/state/dynamic_symbols.h"
#include "collector/state/self_memory.h"

namespace ptmon::collector {
namespace {

// Ends the walk of a list that corruption has made circular.
constexpr size_t kLongestLinkMap = 4096;

// Both are null until the constructor below has run.
constinit std::atomic<decltype(&_dl_find_object)> glibcs_find_object = nullptr;
constinit std::atomic<link_map*> own_entry = nullptr;

[[gnu::constructor(101)]] void look_up_find_object() {
  void* found = dlsym(RTLD_DEFAULT, "_dl_find_object");
  // A lookup that failed must not show in the host's next dlerror.
  if (found == nullptr) dlerror();
  glibcs_find_object = reinterpret_cast<decltype(&_dl_find_object)>(found);
  own_entry = const_cast<link_map*>(own_module());
}

// Fills `result` if the module holds the address.
bool describe_if_holder(uintptr_t address, link_map* entry, uintptr_t bias,
                        std::span<const Elf64_Phdr> segments, dl_find_object& result) {
  uintptr_t begin = UINTPTR_MAX;
  uintptr_t end = 0;
  uintptr_t unwind_index = 0;
  for (const Elf64_Phdr& segment : segments) {
    const uintptr_t start = bias + segment.p_vaddr;
    if (segment.p_type == PT_GNU_EH_FRAME) unwind_index = start;
    if (segment.p_type != PT_LOAD) continue;
    begin = std::min(begin, start);
    end = std::max(end, start + segment.p_memsz);
  }
  if (address < begin || address >= end) return false;
  result.dlfo_flags = 0;
  result.dlfo_map_start = reinterpret_cast<void*>(begin);
  result.dlfo_map_end = reinterpret_cast<void*>(end);
  result.dlfo_link_map = entry;
  result.dlfo_eh_frame = reinterpret_cast<void*>(unwind_index);
  return true;
}

bool find_in_executable(uintptr_t address, dl_find_object& result) {
  link_map* entry = _r_debug.r_map;
  const std::span segments(reinterpret_cast<const Elf64_Phdr*>(getauxval(AT_PHDR)),
                           getauxval(AT_PHNUM));
  return entry != nullptr && describe_if_holder(address, entry, entry->l_addr, segments, result);
}

// An exception in the helper thread must find its handler even where the kernel refuses to read.
bool find_in_own_module(uintptr_t address, dl_find_object& result) {
  link_map* entry = own_entry;
  const std::span segments = own_segments();
  return entry != nullptr && describe_if_holder(address, entry, entry->l_addr, segments, result);
}

// A library begins at its bias, so only the nearest one below the address can hold it.
bool find_in_libraries(uintptr_t address, dl_find_object& result) {
  link_map* nearest = nullptr;
  uintptr_t bias = 0;
  link_map* entry = _r_debug.r_map;
  for (size_t count = 0; entry != nullptr && count < kLongestLinkMap; ++count) {
    const auto copy = read_value<link_map>(reinterpret_cast<uintptr_t>(entry));
    if (!copy) break;
    if (copy->l_addr <= address && copy->l_addr > bias) nearest = entry, bias = copy->l_addr;
    entry = copy->l_next;
  }
  const auto header = nearest != nullptr ? read_value<Elf64_Ehdr>(bias) : std::nullopt;
  if (!header || std::memcmp(header->e_ident, ELFMAG, SELFMAG) != 0) return false;
  std::array<Elf64_Phdr, 24> room;
  const auto segments = std::span(room).first(std::min<size_t>(header->e_phnum, room.size()));
  return read_memory(bias + header->e_phoff, std::as_writable_bytes(segments)) ==
             segments.size_bytes() &&
         describe_if_holder(address, nearest, bias, segments, result);
}

}  // namespace

bool find_object_in_link_map(uintptr_t address, dl_find_object& result) {
  return find_in_executable(address, result) || find_in_own_module(address, result) ||
         find_in_libraries(address, result);
}

// NOLINTNEXTLINE(readability-identifier-naming): the linker's name
extern "C" int __wrap__dl_find_object(void* address, dl_find_object* result) {
  if (const auto glibcs = glibcs_find_object.load()) return glibcs(address, result);
  return find_object_in_link_map(reinterpret_cast<uintptr_t>(address), *result) ? 0 : -1;
}

}  // namespace ptmon::collector
