// Until there is a second thread, a lock orders nothing and a free races with nothing. Some
// programs make millions of such calls by then, so the commonest hooks (shortcuts.S) are one jump:
// to libc while the shortcuts are open, and to a function that records once they are closed.
#pragma once

#include <pthread.h>

#include <atomic>
#include <cstddef>

#include "collector/loader/next_symbols.h"

namespace ptmon::collector {

// A hook jumps to these, so they see its caller as their own.
int lock_and_record(pthread_mutex_t* mutex);
int take_and_record(pthread_mutex_t* mutex);  // the same, by plain_mutex.h where it can
int unlock_and_record(pthread_mutex_t* mutex);
void free_and_record(void* block) __asm__("ptmon_free_and_record");
void* allocate_and_record(size_t size) __asm__("ptmon_allocate_and_record");

struct alignas(64) Shortcuts {
  std::atomic<int (*)(pthread_mutex_t*)> lock = lock_and_record;
  std::atomic<int (*)(pthread_mutex_t*)> unlock = unlock_and_record;
  std::atomic<void (*)(void*)> free = nullptr;  // while they are closed

  // Allocations are recorded even then, since they name objects. The exception is the busiest site
  // of a sustained high event rate, which would only push the others out of the ring.
  std::atomic<void* (*)(size_t)> malloc = nullptr;
  std::atomic<uintptr_t> hot_site = 0;

  void mark_hot(uintptr_t site) {
    if (free == nullptr) return;
    hot_site = site;
    // A thread that libc started for itself may have closed the shortcuts meanwhile.
    if (free == nullptr) hot_site = 0;
  }

  void open(void (*direct_free)(void*)) {
    lock = next().pthread_mutex_lock;
    unlock = next().pthread_mutex_unlock;
    malloc = next().malloc;
    free = direct_free;
  }

  void close() {
    lock = lock_and_record;
    unlock = unlock_and_record;
    free = nullptr;
    hot_site = 0;
  }
};

static_assert(offsetof(Shortcuts, unlock) == 8 && offsetof(Shortcuts, free) == 16 &&
              offsetof(Shortcuts, malloc) == 24 && offsetof(Shortcuts, hot_site) == 32);

extern constinit Shortcuts shortcuts __asm__("ptmon_shortcuts");

}  // namespace ptmon::collector
