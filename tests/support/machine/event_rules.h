// Which events Linux would accept on the simulated processor.
#pragma once

#include <string>

#include "tests/support/machine/perf_event.h"

namespace ptmon::testing {

struct Verdict {
  int error = 0;
  PerfEvent::Kind kind = PerfEvent::Kind::kSilent;
};

Verdict judge_event(const std::filesystem::path& devices, const perf_event_attr& attributes,
                    const PerfEvent* leader);

// The addresses that a list of filters selects in a thread. Nothing if it is malformed.
std::optional<std::vector<x86::Range>> apply_filters(const std::filesystem::path& devices,
                                                     uint32_t tid, const std::string& filters);

}  // namespace ptmon::testing
