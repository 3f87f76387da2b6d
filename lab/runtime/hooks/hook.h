// What the lab's hooks share. They are built without exceptions, so cancellation and the program's
// exceptions pass through them.
#pragma once

#include <dlfcn.h>

#include <array>
#include <atomic>
#include <cstddef>

#include "lab/runtime/scheduler/steps.h"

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

// What a wait on a condition does with its mutex. Both are in locks.cc.
int lock_mutex(Thread& self, uint64_t return_address, pthread_mutex_t* mutex);
int unlock_mutex(Thread& self, uint64_t return_address, pthread_mutex_t* mutex);

// Makes the caller thread 1. False without memory.
bool adopt_main_thread();

// While it exists, it serves what libc allocates for the library on this thread. A block from the
// program's heap would leave a hole there, and an overflow would then hit another neighbour than it
// does without us. Its blocks are zeroed, and never reused.
class OwnHeap {
 public:
  OwnHeap() { current = this; }
  OwnHeap(const OwnHeap&) = delete;
  OwnHeap& operator=(const OwnHeap&) = delete;
  ~OwnHeap() { current = nullptr; }

  [[gnu::tls_model("initial-exec")]] static inline constinit thread_local OwnHeap* current =
      nullptr;

  // Null when it is full. No caller needs the contents of a block that it has outgrown.
  void* allocate(size_t size) {
    const size_t count = size / sizeof(std::max_align_t) + 1;
    if (count > storage_.size() - used_) return nullptr;
    used_ += count;
    return &storage_[used_ - count];
  }

 private:
  std::array<std::max_align_t, 96> storage_{};
  size_t used_ = 0;
};

}  // namespace ptmon::lab::runtime
