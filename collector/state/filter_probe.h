// Recovery would like two system calls that a strict seccomp filter may kill: getrusage and
// process_vm_readv. Trying them takes a child process, so the helper does that, at the first
// failure.
#pragma once

#include <atomic>

#include "common/os/seccomp.h"
#include "common/os/syscall.h"

namespace ptmon::collector {

class FilterProbe {
 public:
  // For a failed thread. Signal-safe.
  bool allows_unusual_calls() {
    if (!os::is_filtered()) return true;
    is_wanted_ = true;
    const unsigned passed = filters_passed_;
    return passed != 0 && passed == os::count_filters();
  }

  // For the helper.
  void run_if_wanted() {
    if (!is_wanted_.exchange(false)) return;
    const unsigned filters = os::count_filters();
    if (std::exchange(filters_tried_, filters) == filters) return;
    const bool passes =
        os::survives_system_call(SYS_getrusage) && os::survives_system_call(SYS_process_vm_readv);
    filters_passed_ = passes ? filters : 0;
  }

 private:
  std::atomic<bool> is_wanted_ = false;
  std::atomic<unsigned> filters_passed_ = 0;
  unsigned filters_tried_ = 0;
};

inline constinit FilterProbe filter_probe;

}  // namespace ptmon::collector
