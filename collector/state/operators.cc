#include "collector/state/operators.h"

#include <algorithm>
#include <span>

#include "collector/state/dynamic_symbols.h"
#include "common/os/syscall.h"

namespace ptmon::collector {

void withdraw_unmatched_operators() {
  const link_map* self = own_module();
  if (self == nullptr) return;
  std::array<const Elf64_Sym*, kOperatorCount> unmatched{};
  size_t count = 0;
  for (const char* name : kOperatorSymbols) {
    const Elf64_Sym* ours = find_definition(*self, name);
    if (ours != nullptr && next_module_with(*self, name) == nullptr) unmatched[count++] = ours;
  }
  if (count == 0) return;

  // The symbol table lies in the first segment, with the headers.
  const std::span segments = own_segments();
  const Elf64_Phdr& first = *std::ranges::find(segments, Elf64_Word{PT_LOAD}, &Elf64_Phdr::p_type);
  const uintptr_t start = self->l_addr + first.p_vaddr;
  const int protection = PROT_READ | ((first.p_flags & PF_X) != 0 ? PROT_EXEC : 0);
  if (os::sys(SYS_mprotect, start, first.p_memsz, protection | PROT_WRITE) != 0) return;
  for (const Elf64_Sym* symbol : std::span(unmatched).first(count)) {
    // The loader passes over a symbol that has no value.
    const_cast<Elf64_Sym*>(symbol)->st_value = 0;
    const_cast<Elf64_Sym*>(symbol)->st_shndx = SHN_UNDEF;
  }
  os::sys(SYS_mprotect, start, first.p_memsz, protection);
}

}  // namespace ptmon::collector
