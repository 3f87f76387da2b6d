// Intel PT, set up for what this processor offers.
#pragma once

#include "common/hardware/event_source.h"

namespace ptmon::hardware {

struct PtEvent {
  os::EventCode code;
  os::EventCode code_for_filters;
  format::TraceProcessor processor;
  unsigned most_filters = 0;

  // Nothing if the machine has no Intel PT.
  static std::optional<PtEvent> find(std::string_view devices = kDevices);

  // Disabled, and for the thread's user space only.
  [[nodiscard]] os::Descriptor open(uint32_t tid, bool is_for_filters) const;
};

// `filters` is in the kernel's syntax. Returns 0 or an error number.
int set_address_filters(int event, const char* filters);

// In bytes. Rings take from the first, which all of a user's processes share, and then from the
// second.
struct LockedMemoryLimits {
  uint64_t for_rings = 0;
  uint64_t resource_limit = 0;
};
LockedMemoryLimits locked_memory_limits();

}  // namespace ptmon::hardware
