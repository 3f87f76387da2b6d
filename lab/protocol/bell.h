// Futexes that work between the driver and the program.
#pragma once

#include "common/os/syscall.h"

namespace ptmon::lab {

inline void ring(std::atomic<uint32_t>& bell) {
  bell.fetch_add(1);
  os::sys(SYS_futex, &bell, FUTEX_WAKE, INT32_MAX);
}

// Returns 0 or a negated error number. Having a time limit, it ends with EINTR after any handler.
inline long await_ring(const std::atomic<uint32_t>& bell, uint32_t seen, uint64_t limit) {
  const timespec span = os::to_timespec(limit);
  return os::sys(SYS_futex, &bell, FUTEX_WAIT, seen, &span);
}

}  // namespace ptmon::lab
