// A bug that a hunt has made happen, and has made go away.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "common/format/hunt.h"
#include "lab/protocol/event.h"

namespace ptmon::lab {

struct ProvenAccess {
  StepKey step;
  Event event;  // its thread has the number of the failing run
  bool executed = true;
  format::Part part = format::Part::kRacing;
};

struct Proof {
  static constexpr size_t kMostAccesses = 6;

  format::BugKind kind = format::BugKind::kOrderViolation;
  std::vector<ProvenAccess> accesses;       // in the failing order
  std::vector<format::Reversal> reversals;  // one for each direction, and for each further switch
  std::string found_by;                     // such as "null-dereference", "lock-order" or "pct"
  uint32_t failing_runs = 0;                // under the forced order, of as many tries
  uint32_t passing_runs = 0;                // under the reversals
};

// A crash, traced back by execution suppression.
struct Isolation {
  format::Isolation head;
  std::vector<ProvenAccess> chain;  // from the root to the crash; empty if there is a Proof
};

}  // namespace ptmon::lab
