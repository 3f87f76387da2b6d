// malloc and free take about 2 ns each, so these paths are shaped to need no saved registers:
// anything unusual leaves by a tail call.
#pragma once

#include "collector/hooks/hook.h"
#include "collector/hooks/shortcuts.h"
#include "collector/watch/plan.h"

namespace ptmon::collector {

using Allocate = void* (*)(size_t size);
using Free = void (*)(void* block);

// The next malloc and free. They start as stand-ins that look those up, so callers check nothing.
extern constinit std::atomic<Allocate> next_malloc;
extern constinit std::atomic<Free> next_free;

// The function that can stand in for the free hook, or null if every free has to be looked at.
Free direct_free();

void* note_allocation(void* block, size_t size, Caller caller);
void note_free(void* block, Caller caller);
void note_and_free(void* block, Caller caller);

// The fast path. If it returns false, call note_allocation or note_free instead.
[[gnu::always_inline]] inline bool try_record_heap(SyncOp op, void* block, size_t size,
                                                   Caller caller) {
  ThreadSlot* self = fast_heap_thread;
  if (block == nullptr || self == nullptr ||
      !self->ring.try_append(address_of(block), caller.site, format::SyncEvent::pack(op, size))) {
    return false;
  }
  if (op == SyncOp::kFree) self->frees.add(address_of(block), caller.site);
  return true;
}

[[gnu::always_inline]] inline void* allocated(void* block, size_t size, Caller caller) {
  if (!try_record_heap(SyncOp::kAlloc, block, size, caller)) [[unlikely]]
    return note_allocation(block, size, caller);
  return block;
}

[[gnu::always_inline]] inline void free_block(void* block, Caller caller) {
  if (const Free direct = shortcuts.free.load(std::memory_order_relaxed)) return direct(block);
  if (!try_record_heap(SyncOp::kFree, block, 0, caller)) [[unlikely]]
    return note_and_free(block, caller);
  next_free.load(std::memory_order_relaxed)(block);
}

// As operator delete or delete[] would.
void delete_block(void* block, bool is_array, Caller caller);

// Looks at which operator new the host would use without us. It needs the loader's lock, so it is
// done at start-up, and at the latest before the first thread is created.
void resolve_new_and_delete();

}  // namespace ptmon::collector
