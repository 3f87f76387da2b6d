// The C allocator.

#include "collector/hooks/heap.h"

#include <algorithm>
#include <array>
#include <cstring>

namespace ptmon::collector {
namespace {

// If the allocator is an indirect function, dlsym has to resolve it, and another library's dlsym
// may allocate meanwhile. This heap serves those calls. Its blocks are zeroed and never reused.
alignas(16) constinit std::array<std::byte, 4096> early_heap{};
constinit std::atomic<size_t> early_heap_used = 0;

[[gnu::cold]] void* allocate_early(size_t size) {
  if (size > early_heap.size()) return nullptr;
  const size_t start = early_heap_used.fetch_add((size + 16) & ~size_t{15});
  return start + size < early_heap.size() ? &early_heap[start] : nullptr;
}

bool is_early(const void* block) {
  return address_of(block) - address_of(early_heap.data()) < early_heap.size();
}

[[gnu::cold]] void* reallocate_early(void* block, size_t size) {
  void* moved = next().malloc != nullptr ? next().malloc(size) : allocate_early(size);
  if (moved == nullptr || block == nullptr) return moved;
  const size_t available = address_of(early_heap.data()) + early_heap.size() - address_of(block);
  return std::memmove(moved, block, std::min(size, available));
}

void* malloc_after_lookup(size_t size) {
  if (next().malloc == nullptr) return allocate_early(size);
  next_malloc = next().malloc;
  return next().malloc(size);
}

// The free hook keeps calling this for as long as there may be an early block to look out for.
void free_after_lookup(void* block) {
  if (is_early(block) || next().free == nullptr) return;
  if (next_symbols_ready && early_heap_used == 0) next_free = next().free;
  next().free(block);
}

// Tells the ring and the plan. Returns whether the event was given a timestamp.
bool note_release(void* block, Caller caller) {
  const bool is_timestamped = !try_record(SyncOp::kFree, address_of(block), 0, caller);
  if (is_timestamped) record_slow_call(SyncOp::kFree, address_of(block), 0, caller);
  if (plan.watches_heap()) plan.on_free(address_of(block));
  return is_timestamped;
}

void remember_free(void* block, Caller caller, bool is_timestamped) {
  ThreadSlot* self = current_thread;
  // A thread has no timestamps if PTMON_SOURCES leaves out sync.
  if (self == nullptr || self->frees.latest_timestamp() == 0) return;
  if (is_timestamped) return self->frees.add_timestamped(address_of(block), caller.site);
  self->frees.add(address_of(block), caller.site);
}

// The hooks jump to these, and so need not pass their caller on.
[[gnu::noinline]] void* allocated_slowly(void* block, size_t size) {
  return note_allocation(block, size, PTMON_CALLER);
}
[[gnu::noinline]] void free_slowly(void* block) { note_and_free(block, PTMON_CALLER); }

}  // namespace

[[gnu::section(".data.hooks")]] constinit Shortcuts shortcuts;
[[gnu::section(".data.hooks")]] constinit std::atomic<Allocate> next_malloc = malloc_after_lookup;
[[gnu::section(".data.hooks")]] constinit std::atomic<Free> next_free = free_after_lookup;

Free direct_free() { return early_heap_used == 0 && !plan.watches_heap() ? next().free : nullptr; }

[[gnu::noinline]] void* note_allocation(void* block, size_t size, Caller caller) {
  if (block == nullptr) {
    record(SyncOp::kFailed, 0, size, caller);
    return nullptr;
  }
  record(SyncOp::kAlloc, address_of(block), size, caller);
  // At a high event rate only one call in hundreds comes this way, so its site is a hot one.
  if (current_thread != nullptr && current_thread->ring.has_sustained_high_rate())
    shortcuts.mark_hot(caller.site);
  if (plan.watches_heap()) plan.on_allocation(caller.site, size, address_of(block));
  return block;
}

void note_free(void* block, Caller caller) {
  if (block != nullptr) remember_free(block, caller, note_release(block, caller));
}

[[gnu::noinline]] void note_and_free(void* block, Caller caller) {
  note_free(block, caller);
  next_free.load(std::memory_order_relaxed)(block);
}

[[gnu::hot, gnu::aligned(64)]] void* allocate_and_record(size_t size) {
  void* block = next_malloc.load(std::memory_order_relaxed)(size);
  if (!try_record_heap(SyncOp::kAlloc, block, size, PTMON_CALLER)) [[unlikely]]
    return allocated_slowly(block, size);
  return block;
}

[[gnu::hot, gnu::aligned(64)]] void free_and_record(void* block) {
  if (!try_record_heap(SyncOp::kFree, block, 0, PTMON_CALLER)) [[unlikely]]
    return free_slowly(block);
  next_free.load(std::memory_order_relaxed)(block);
}

PTMON_HOOK(void*, calloc, (size_t count, size_t size)) {
  const auto call = next().calloc;
  if (call == nullptr) [[unlikely]]
    return allocate_early(count * size);
  return allocated(call(count, size), count * size, PTMON_CALLER);
}

PTMON_HOOK(void*, realloc, (void* block, size_t size)) {
  const auto call = next().realloc;
  if (call == nullptr || is_early(block)) [[unlikely]]
    return reallocate_early(block, size);
  const Caller caller = PTMON_CALLER;
  const bool is_timestamped = block != nullptr && note_release(block, caller);
  void* moved = call(block, size);
  if (moved == nullptr && size != 0) {
    // A failure leaves the old block in place.
    allocated(block, 0, caller);
  } else if (block != nullptr && moved != block) {
    remember_free(block, caller, is_timestamped);
  }
  return allocated(moved, size, caller);
}

PTMON_HOOK(void*, memalign, (size_t alignment, size_t size)) {
  return allocated(next().memalign(alignment, size), size, PTMON_CALLER);
}

PTMON_HOOK(void*, aligned_alloc, (size_t alignment, size_t size)) {
  return allocated(next().aligned_alloc(alignment, size), size, PTMON_CALLER);
}

PTMON_HOOK(void*, valloc, (size_t size)) {
  return allocated(next().valloc(size), size, PTMON_CALLER);
}

PTMON_HOOK(int, posix_memalign, (void** block, size_t alignment, size_t size)) {
  const int result = next().posix_memalign(block, alignment, size);
  if (result == 0) allocated(*block, size, PTMON_CALLER);
  return result;
}

}  // namespace ptmon::collector
