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

}  // namespace

void resolve_next_symbols() {
  [[gnu::tls_model("initial-exec")]] static constinit thread_local bool resolving = false;
  if (resolving) return;
  resolving = true;
  const int saved_errno = errno;
  // Threads that race here store the same values.
#define PTMON_RESOLVE(name) \
  next_symbols.name = reinterpret_cast<decltype(next_symbols.name)>(dlsym(RTLD_NEXT, #name));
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
