// The system calls without which a part of the library cannot run, those that libc makes for it
// included. A part does not start on a thread whose seccomp filters forbid one, and stops before
// such a filter is installed. kernel-config/README.md lists the same for operators. Signal-safe.
#pragma once

#include <string_view>

#include "collector/sandbox/filters.h"

namespace ptmon::collector::sandbox {

enum class Part {
  kClock,          // every hook reads it
  kCrashHandlers,  // to let a crash take its course afterwards
  kStopSignal,     // for a thread that a dump interrupts, and that lives on
  kDumps,
  kRecovery,
  kTimedLocks,  // the waits that let a deadlock be broken
  kHelperStart,
  kHelper,
  kHelperJoin,
  kPerfEvents,
  kProbes,
  kTrials,  // of the filters that cannot be read
};

// The name of the first call that the chain denies the part. It is empty if there is none.
std::string_view denied_call(Part part, const Filter* chain);

// On the calling thread, and on every thread.
bool can_run(Part part);
bool can_run_anywhere(Part part);

}  // namespace ptmon::collector::sandbox
