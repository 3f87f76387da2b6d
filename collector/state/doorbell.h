#pragma once

#include <atomic>
#include <cstdint>

#include "collector/state/process.h"

namespace ptmon::collector {

// glibc keeps this signal for cancellation, so no host code sends it or waits for it. A signal
// serves as the helper's doorbell because the two sides share no descriptor.
inline constexpr int kDoorbell = 32;

// Set once the helper has blocked the doorbell, and it is safe to ring.
inline constinit std::atomic<uint32_t> helper_tid = 0;

// Set from its creation on, and so a moment earlier.
inline constinit std::atomic<bool> helper_exists = false;

// Signal-safe.
inline void ring_doorbell() {
  if (const uint32_t tid = helper_tid) os::sys(SYS_tgkill, process.pid, tid, kDoorbell);
}

}  // namespace ptmon::collector
