// Timelines as sequences of accesses, with the dependences between threads.
#pragma once

#include <vector>

#include "localizer/runs/dataset.h"

namespace ptmon::localizer::patterns {

// By flow, anti or output dependence. Both are places in the trace.
struct Dependence {
  uint32_t from = 0;
  uint32_t to = 0;
};

struct AccessTrace {
  const AnalyzedRun* run = nullptr;
  std::vector<Event> accesses;
  // A failure may keep the other half of a race from running. So a failing trace goes on, from
  // here, with the writes that its unfinished threads make in a passing run.
  uint32_t first_unrun = 0;
  std::vector<Dependence> dependences;

  [[nodiscard]] LocationId location(uint32_t access) const {
    return run->objects[accesses[access].object].location;
  }
};

// The failing ones come first. Those of them that show no dependence are left out: nothing was
// watched in them.
struct AccessTraces {
  std::vector<AccessTrace> all;
  size_t failing = 0;
};

AccessTraces traces_of(const Dataset& dataset);

}  // namespace ptmon::localizer::patterns
