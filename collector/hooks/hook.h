// What every hook shares. Hooks are built without exceptions, so they have no landing pads:
// cancellation and the host's exceptions pass through them.
#pragma once

#include <cstdint>

#include "collector/state/next_symbols.h"
#include "collector/state/thread_table.h"

// Exports `symbol` under a C++ name of its own, so that it need not repeat libc's declaration.
#define PTMON_HOOK_AS(symbol, result, name, parameters)                         \
  [[gnu::visibility("default")]] result hook_##name parameters __asm__(symbol); \
  result hook_##name parameters
#define PTMON_HOOK(result, name, parameters) PTMON_HOOK_AS(#name, result, name, parameters)

// Only for the body of a hook.
#define PTMON_CALLER \
  ptmon::collector::Caller { static_cast<const uintptr_t*>(__builtin_frame_address(0)) }

namespace ptmon::collector {

using format::SyncOp;

struct Caller {
  const uintptr_t* frame;  // the hook's own

  [[nodiscard]] uintptr_t site() const { return frame[1]; }
  [[nodiscard]] uintptr_t frame_pointer() const { return frame[0]; }
};

// Spinlocks are volatile.
inline uintptr_t address_of(const volatile void* object) {
  return reinterpret_cast<uintptr_t>(object);
}

[[gnu::cold]] void record_stamped(ThreadSlot& self, uintptr_t object, uint64_t op_and_detail,
                                  uintptr_t site, uintptr_t frame_pointer);

[[gnu::always_inline]] inline void record(SyncOp op, uintptr_t object, uint64_t detail,
                                          Caller caller) {
  ThreadSlot* self = current_thread;
  if (self == nullptr) return;
  const uint64_t packed = format::SyncEvent::pack(op, detail);
  if (!self->ring.try_append(object, caller.site(), packed)) [[unlikely]] {
    record_stamped(*self, object, packed, caller.site(), caller.frame_pointer());
  }
}

// For calls that cost far more than a stamp does.
inline void record_slow_call(SyncOp op, uintptr_t object, uint64_t detail, Caller caller) {
  if (ThreadSlot* self = current_thread) {
    record_stamped(*self, object, format::SyncEvent::pack(op, detail), caller.site(),
                   caller.frame_pointer());
  }
}

// Makes a call that may block for ever, and shows the helper what it waits for.
template <typename Call>
[[gnu::always_inline]] inline int wait_in(SyncOp op, uintptr_t object, Caller caller, Call call) {
  ThreadSlot* self = current_thread;
  if (self == nullptr) return call();
  self->waiting_site.store(caller.site(), std::memory_order_relaxed);
  self->waiting.store(format::SyncEvent::pack(op, object), std::memory_order_relaxed);
  const int result = call();
  self->waiting.store(0, std::memory_order_relaxed);
  return result;
}

}  // namespace ptmon::collector
