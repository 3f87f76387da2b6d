// A hook is an exported function that takes the place of one in libc or libstdc++. It calls the
// next definition (loader/next_symbols.h), and appends an event to its thread's sync ring. An
// acquisition is recorded after the call and a release before it, so events are in the order of
// ownership. exports.ld gives each hook its symbol versions.
//
// Hooks run on any thread of the host, in its signal handlers, and before any constructor. A fast
// path takes no lock, makes no system call and leaves errno alone. Hooks are built without
// exceptions, so they have no landing pads: cancellation and the host's exceptions pass through.
#pragma once

#include <array>
#include <cstdint>
#include <type_traits>
#include <utility>

#include "collector/loader/next_symbols.h"
#include "collector/state/thread_table.h"

// Exports `symbol` under a C++ name of its own, so that it need not repeat libc's declaration.
#define PTMON_HOOK_AS(symbol, result, name, parameters)                         \
  [[gnu::visibility("default")]] result hook_##name parameters __asm__(symbol); \
  result hook_##name parameters
#define PTMON_HOOK(result, name, parameters) PTMON_HOOK_AS(#name, result, name, parameters)

// For one of PTMON_REUSED_NAMES. Where the next definition is not libc's, nothing is known of its
// arguments or its meaning, so the hook only jumps to it.
#define PTMON_HOOK_IF_LIBCS(result, name, parameters)                             \
  [[gnu::always_inline]] static inline result stand_in_##name parameters;         \
  PTMON_HOOK(result, name, (long a, long b, long c, long d, long e, long f)) {    \
    if (next().is_foreign.name) [[unlikely]]                                      \
      return pass_on(next_symbols.name, a, b, c, d, e, f);                        \
    return call_with_words<stand_in_##name>(stand_in_##name, {a, b, c, d, e, f}); \
  }                                                                               \
  [[gnu::always_inline]] static inline result stand_in_##name parameters

// Only for the body of a hook.
#define PTMON_CALLER                                                                \
  ptmon::collector::Caller {                                                        \
    reinterpret_cast<uintptr_t>(__builtin_return_address(0)), callers_frame_pointer \
  }

// Reserved in every file of hooks, so that it still has the value that the host left in it.
// NOLINTNEXTLINE(misc-definitions-in-headers): it names a register, and defines nothing
register uintptr_t callers_frame_pointer asm("rbp");

namespace ptmon::collector {

using format::SyncOp;

struct Caller {
  uintptr_t site;
  uintptr_t frame_pointer;
};

// Calls `function` with all six argument registers, whatever its declared type.
template <typename Result, typename... Arguments>
[[gnu::always_inline]] inline Result pass_on(Result (*function)(Arguments...), auto... words) {
  const auto address = reinterpret_cast<uintptr_t>(function);
  return reinterpret_cast<Result (*)(decltype(words)...)>(address)(words...);
}

template <typename T>
[[gnu::always_inline]] inline T from_word(long word) {
  if constexpr (std::is_pointer_v<T>) {
    return reinterpret_cast<T>(word);
  } else {
    return static_cast<T>(word);
  }
}

// Calls `Function` with as many of the words as it has parameters. It is a template argument so
// that it is inlined, and sees the hook's caller. The first parameter only supplies its type.
template <auto Function, typename Result, typename... Arguments>
[[gnu::always_inline]] inline Result call_with_words(Result (*)(Arguments...),
                                                     std::array<long, 6> words) {
  return [&]<size_t... Index>(std::index_sequence<Index...>) __attribute__((always_inline)) {
    return Function(from_word<Arguments>(std::get<Index>(words))...);
  }
  (std::index_sequence_for<Arguments...>());
}

inline uintptr_t stack_pointer() {
  uintptr_t value = 0;
  asm("mov %%rsp, %0" : "=r"(value));
  return value;
}

// Spinlocks are volatile.
inline uintptr_t address_of(const volatile void* object) {
  return reinterpret_cast<uintptr_t>(object);
}

[[gnu::cold]] void record_timestamped(ThreadSlot& self, uintptr_t object, uint64_t op_and_detail,
                                      uintptr_t site, uintptr_t frame_pointer);

// The fast path. If it returns false, call record_slow_call instead.
[[gnu::always_inline]] inline bool try_record(SyncOp op, uintptr_t object, uint64_t detail,
                                              Caller caller) {
  ThreadSlot* self = current_thread;
  return self != nullptr &&
         self->ring.try_append(object, caller.site, format::SyncEvent::pack(op, detail));
}

// Always takes a timestamp, which suits calls that cost far more than reading the clock.
inline void record_slow_call(SyncOp op, uintptr_t object, uint64_t detail, Caller caller) {
  if (ThreadSlot* self = current_thread) {
    record_timestamped(*self, object, format::SyncEvent::pack(op, detail), caller.site,
                       caller.frame_pointer);
  }
}

[[gnu::always_inline]] inline void record(SyncOp op, uintptr_t object, uint64_t detail,
                                          Caller caller) {
  if (!try_record(op, object, detail, caller)) [[unlikely]]
    record_slow_call(op, object, detail, caller);
}

// Makes a call that may block for ever, and shows the helper what it waits for.
template <typename Call>
[[gnu::always_inline]] inline int wait_in(SyncOp op, uintptr_t object, Caller caller, Call call) {
  ThreadSlot* self = current_thread;
  if (self == nullptr) return call();
  self->call.waiting_site.store(caller.site, std::memory_order_relaxed);
  self->call.waiting.store(format::SyncEvent::pack(op, object), std::memory_order_relaxed);
  const int result = call();
  self->call.waiting.store(0, std::memory_order_relaxed);
  return result;
}

}  // namespace ptmon::collector
