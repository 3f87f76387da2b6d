// What the lab's hooks share. They are built without exceptions, so cancellation and the program's
// exceptions pass through them.
#pragma once

#include <dlfcn.h>

#include <atomic>

#include "lab/runtime/steps.h"

// Exports `name` under a C++ name of its own, so that it need not repeat libc's declaration.
#define PTMON_LAB_HOOK(result, name, parameters)                               \
  [[gnu::visibility("default")]] result hook_##name parameters __asm__(#name); \
  result hook_##name parameters

// Inside the hook of that name, or after it: the function that the hook stands in front of.
#define PTMON_REAL(name) ptmon::lab::runtime::real<hook_##name>(#name)

// Only for the body of a hook.
#define PTMON_LAB_CALLER reinterpret_cast<uint64_t>(__builtin_return_address(0))

namespace ptmon::lab::runtime {

template <auto kHook>
decltype(kHook) real(const char* name) {
  static constinit std::atomic<void*> found = nullptr;
  if (found.load(std::memory_order_relaxed) == nullptr) [[unlikely]] {
    const Inside inside;
    found.store(dlsym(RTLD_NEXT, name), std::memory_order_relaxed);
  }
  return reinterpret_cast<decltype(kHook)>(found.load(std::memory_order_relaxed));
}

// Spinlocks are volatile.
inline uint64_t address_of(const volatile void* object) {
  return reinterpret_cast<uint64_t>(object);
}

inline Event reach_call(Thread& self, uint64_t return_address, Action action, uint64_t address) {
  return reach(self, site_at(return_address - 1), action, address);
}

// For a call that cannot block.
inline uint32_t make_step(Thread& self, uint64_t return_address, Action action, uint64_t address) {
  return record(self, reach_call(self, return_address, action, address));
}

// One step of the caller's, as part of a wait on a condition.
int lock_mutex(Thread& self, uint64_t return_address, pthread_mutex_t* mutex);
int unlock_mutex(Thread& self, uint64_t return_address, pthread_mutex_t* mutex);

}  // namespace ptmon::lab::runtime
