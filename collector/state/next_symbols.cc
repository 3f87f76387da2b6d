#include "collector/state/next_symbols.h"

#include <cerrno>

#include "collector/state/dynamic_symbols.h"
#include "collector/state/operators.h"

namespace ptmon::collector {
namespace {

void find_foreign_definitions(const link_map& self) {
  const link_map* libc = next_module_with(self, "gnu_get_libc_version");
#define PTMON_COMPARE(name) next_symbols.is_foreign.name = next_module_with(self, #name) != libc;
  PTMON_REUSED_NAMES(PTMON_COMPARE)
#undef PTMON_COMPARE
}

// A host that loads the library late has libc earlier in its list.
void* find_in_libc_or_before(const char* name) {
  void* found = find_next(name);
  return found != nullptr ? found : dlsym(RTLD_NEXT, name);
}

}  // namespace

void* find_next(const char* name) {
  const link_map* self = own_module();
  const link_map* home = self != nullptr ? next_module_with(*self, name) : nullptr;
  if (home == nullptr) return nullptr;
  // dlsym pays no heed to versions, but only it can run the resolver of an indirect function.
  const Elf64_Sym& symbol = *find_definition(*home, name);
  return ELF64_ST_TYPE(symbol.st_info) == STT_GNU_IFUNC
             ? dlsym(RTLD_NEXT, name)
             : reinterpret_cast<void*>(home->l_addr + symbol.st_value);
}

void resolve_next_symbols() {
  [[gnu::tls_model("initial-exec")]] static constinit thread_local bool resolving = false;
  if (resolving) return;
  resolving = true;
  const int saved_errno = errno;
  // Threads that race here store the same values.
#define PTMON_RESOLVE(name) \
  next_symbols.name = reinterpret_cast<decltype(next_symbols.name)>(find_in_libc_or_before(#name));
  PTMON_NEXT_SYMBOLS(PTMON_RESOLVE)
#undef PTMON_RESOLVE
  if (const link_map* self = own_module()) find_foreign_definitions(*self);
  // Another library's constructor may load a plug-in before ours has run, but it allocates first.
  withdraw_unmatched_operators();
  next_symbols_ready.store(true, std::memory_order_release);
  errno = saved_errno;
  resolving = false;
}

}  // namespace ptmon::collector
