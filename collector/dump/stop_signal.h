// Makes another thread run a function, in a handler of a signal that the host cannot block.
// Signal-safe, for one dump at a time.
#pragma once

#include <sys/ucontext.h>

#include "collector/state/thread_table.h"
#include "common/os/syscall.h"

namespace ptmon::collector {

using Errand = void (*)(const ucontext_t& interrupted);

// A signal that arrives late runs the errand of the latest call. If it finds the thread in a
// blocking call, that may return EINTR.
bool interrupt(const ThreadSlot& thread, Errand errand);

// For an errand. It waits on a futex, which no threaded program's seccomp filter forbids.
inline void stand_still(uint64_t time) {
  os::wait_until(std::atomic<uint32_t>(0), time, [](uint32_t) { return false; });
}

}  // namespace ptmon::collector
