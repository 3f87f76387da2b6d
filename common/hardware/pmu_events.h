// Which PMU events to sample on this processor.
#pragma once

#include "common/hardware/event_source.h"
#include "common/os/sample_tap.h"
#include "common/os/source_check.h"

namespace ptmon::hardware {

bool has_pmu(std::string_view devices = kDevices);

// Events that give data addresses: PEBS or IBS. None if the processor has neither.
os::SampledEvents memory_events(std::string_view devices, bool may_load_libpfm);

os::SampledEvents cycle_events(std::string_view devices = kDevices);

struct PmuTrial {
  os::SampledEvents events;  // those that opened
  os::SourceCheck check;
  os::SourceCheck memory_check;  // why cycles have to do, where PEBS or IBS is advertised
};

// Samples a known loop on the calling thread: with these, and failing that with cycles. Events
// count as working only once a sample has named the variable of that loop.
PmuTrial try_pmu(const os::SampledEvents& memory_events);

}  // namespace ptmon::hardware
