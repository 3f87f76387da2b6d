// Until there is a second thread, a lock orders nothing and a free races with nothing. Some
// programs make millions of such calls by then, so the commonest go straight through.
#pragma once

#include <pthread.h>

#include <array>
#include <atomic>

#include "collector/state/next_symbols.h"

namespace ptmon::collector {

// Each is null while its hook has work to do.
struct Shortcuts {
  std::atomic<int (*)(pthread_mutex_t*)> lock = nullptr;
  std::atomic<int (*)(pthread_mutex_t*)> unlock = nullptr;
  std::atomic<void (*)(void*)> free = nullptr;

  // Allocations are recorded, since they name objects: except at the sites of a long storm, which
  // would only push the others out of the ring.
  std::array<std::atomic<uintptr_t>, 8> hot_sites{};
  std::atomic<uintptr_t>& place_of(uintptr_t site) { return hot_sites[site % hot_sites.size()]; }

  [[gnu::always_inline]] bool is_hot(uintptr_t site) {
    return free.load(std::memory_order_relaxed) != nullptr &&
           place_of(site).load(std::memory_order_relaxed) == site;
  }

  void open(void (*direct_free)(void*)) {
    lock = next().pthread_mutex_lock;
    unlock = next().pthread_mutex_unlock;
    free = direct_free;
  }

  void close() {
    lock = unlock = nullptr;
    free = nullptr;
    for (std::atomic<uintptr_t>& site : hot_sites) site = 0;
  }
};

// Defined beside next_malloc, which the same calls read.
extern constinit Shortcuts shortcuts;

}  // namespace ptmon::collector
