#pragma once

#include "collector/hooks/hook.h"
#include "collector/watch/plan.h"

namespace ptmon::collector {

[[gnu::always_inline]] inline void* allocated(void* block, size_t size, Caller caller) {
  if (block == nullptr) return nullptr;
  record(SyncOp::kAlloc, address_of(block), size, caller);
  if (plan.watches_heap()) [[unlikely]]
    plan.on_allocation(caller.site(), size, address_of(block));
  return block;
}

[[gnu::always_inline]] inline void freeing(void* block, Caller caller) {
  if (block == nullptr) return;
  record(SyncOp::kFree, address_of(block), 0, caller);
  if (plan.watches_heap()) [[unlikely]]
    plan.on_free(address_of(block));
}

// Looks at which operator new the host would use without us. It needs the loader's lock, so it is
// done at start-up.
void resolve_new_and_delete();

}  // namespace ptmon::collector
