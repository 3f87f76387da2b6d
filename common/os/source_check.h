// Proves that a source really delivers before anything relies on it: some hypervisors accept a
// breakpoint and never raise it. The checks run on the calling thread.
#pragma once

#include <cstdint>

namespace ptmon::os {

struct SourceCheck {
  static constexpr int kSilent = -1;          // the event opened, but delivered nothing
  static constexpr int kKilledByFilter = -2;  // a seccomp filter punishes the call
  static constexpr int kAbsent = -3;          // sysfs does not list the hardware
  static constexpr int kNoLockedMemory = -4;
  static constexpr int kUntriedFilter = -5;  // a seccomp filter might punish the call

  int error = 0;      // 0, an error number, or one of the above
  uint32_t cost = 0;  // nanoseconds per hit

  [[nodiscard]] bool works() const { return error == 0; }
};

SourceCheck check_watchpoints();
SourceCheck check_timer();

// Why the source is missing, as a clause.
const char* describe_failure(const SourceCheck& check);

}  // namespace ptmon::os
