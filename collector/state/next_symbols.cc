#include "collector/state/next_symbols.h"

#include <cerrno>

namespace ptmon::collector {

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
  next_symbols_ready.store(true, std::memory_order_release);
  errno = saved_errno;
  resolving = false;
}

}  // namespace ptmon::collector
