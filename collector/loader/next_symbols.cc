#include "collector/loader/next_symbols.h"

#include <algorithm>
#include <span>

#include "collector/host/scopes.h"
#include "collector/loader/dynamic_symbols.h"
#include "collector/loader/operators.h"
#include "common/os/syscall.h"

namespace ptmon::collector {
namespace {

// A C program has no operators in its global scope, so each C++ plug-in gets those of its own
// libraries, or its own. No hook can tell for which module it is called, since a `delete` is often
// a tail call. So this removes from our symbol table every operator that no other module has at
// start-up, and the loader binds plug-ins as it would without us. Their calls of malloc and free
// are still recorded.
void withdraw_unmatched_operators() {
  const link_map* self = own_module();
  if (self == nullptr) return;
  std::array<const Elf64_Sym*, kOperatorCount> unmatched{};
  size_t count = 0;
  for (const char* name : kOperatorSymbols) {
    const Elf64_Sym* ours = find_definition(*self, name);
    if (ours != nullptr && next_definition(name).module == nullptr) unmatched[count++] = ours;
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

template <typename Function>
void fill_if_found(Function*& entry, void* address) {
  if (address != nullptr) entry = reinterpret_cast<Function*>(address);
}

}  // namespace

void resolve_next_symbols() {
  [[gnu::tls_model("initial-exec")]] static constinit thread_local bool resolving = false;
  if (resolving) return;
  resolving = true;
  const ErrnoScope keep_errno;
  const link_map* libc = next_definition("gnu_get_libc_version").module;
  // Threads that race here store the same values. dlsym comes last, so that the allocator and the
  // locks are known if it calls their hooks. It finds indirect functions, and libc's functions for
  // a host that loads this library late.
#define PTMON_FIND(name) fill_if_found(next_symbols.name, next_definition(#name).address);
#define PTMON_COMPARE(name) next_symbols.is_foreign.name = next_definition(#name).module != libc;
#define PTMON_ASK_LOADER(name) \
  if (next_symbols.name == nullptr) fill_if_found(next_symbols.name, dlsym(RTLD_NEXT, #name));
  PTMON_NEXT_SYMBOLS(PTMON_FIND)
  PTMON_REUSED_NAMES(PTMON_COMPARE)
  PTMON_NEXT_SYMBOLS(PTMON_ASK_LOADER)
  // Another library's constructor may load a plug-in before ours has run, but it allocates first.
  withdraw_unmatched_operators();
  next_symbols_ready.store(true, std::memory_order_release);
  resolving = false;
}

}  // namespace ptmon::collector
