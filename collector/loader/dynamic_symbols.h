// Looks a name up in the dynamic symbol tables of the loaded modules. dlsym takes the loader's
// lock, and allocates a message when it finds nothing, so a hook or a signal handler cannot ask it
// whether a name exists. Signal-safe, for modules that cannot be unloaded meanwhile.
#pragma once

#include <link.h>
#include <sys/auxv.h>

#include <cstdint>
#include <span>
#include <string_view>

// The linker defines it at the start of this library.
extern "C" [[gnu::visibility("hidden")]] const Elf64_Ehdr own_elf_header __asm__("__ehdr_start");

namespace ptmon::collector {

// The module's definition of `name`, or null. One with a version of the module's own does not
// count, since no reference that reaches a hook asks for it. Of several versions, the default comes
// first.
const Elf64_Sym* find_definition(const link_map& module, std::string_view name);

struct Definition {
  const link_map* module = nullptr;  // null if there is none
  void* address = nullptr;  // also null for an indirect function, which only dlsym can resolve
};

// The first definition of `name` in the loader's order, from the module `from` on.
Definition first_definition(const link_map* from, std::string_view name);

// The definition that a reference to the hook of this name would have got without the hook.
Definition next_definition(std::string_view name);

// This library's own entry in the loader's list.
const link_map* own_module();

inline std::span<const Elf64_Phdr> executable_segments() {
  return {reinterpret_cast<const Elf64_Phdr*>(getauxval(AT_PHDR)), getauxval(AT_PHNUM)};
}

// This library's program headers.
inline std::span<const Elf64_Phdr> own_segments() {
  const uintptr_t table = reinterpret_cast<uintptr_t>(&own_elf_header) + own_elf_header.e_phoff;
  return {reinterpret_cast<const Elf64_Phdr*>(table), own_elf_header.e_phnum};
}

}  // namespace ptmon::collector
