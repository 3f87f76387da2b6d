// Which PMU events to sample on this processor.
#pragma once

#include "common/hardware/event_source.h"

namespace ptmon::hardware {

bool has_pmu(std::string_view devices = kDevices);

// Events that give data addresses: PEBS or IBS. None if the processor has neither.
os::SampledEvents memory_events(std::string_view devices, bool may_load_libpfm);

os::SampledEvents cycle_events(std::string_view devices = kDevices);

}  // namespace ptmon::hardware
