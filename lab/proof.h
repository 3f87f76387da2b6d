// A bug that a hunt has made happen, and has made go away.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "common/format/hunt.h"
#include "lab/protocol/event.h"

namespace ptmon::lab {

enum class BugKind : uint8_t { kOrder, kAtomicity, kMultiVariable, kDeadlock };

struct ProvenAccess {
  Step step;
  Event event;  // its thread has the number of the failing run
  bool executed = true;
  format::Part part = format::Part::kRacing;
};

// The access at `then` was made to come before the one at `first`, and the program passed.
struct Reversal {
  uint32_t first = 0;
  uint32_t then = 0;
};

struct Proof {
  static constexpr size_t kMostAccesses = 6;

  BugKind kind = BugKind::kOrder;
  std::vector<ProvenAccess> accesses;  // in the failing order
  std::vector<Reversal> reversals;     // one for each direction, and for each further switch
  std::string found_by;                // such as "null-dereference", "lock-order" or "pct"
  uint32_t failing_runs = 0;           // under the forced order, of as many tries
  uint32_t passing_runs = 0;           // under the reversals
};

// A crash, traced back by execution suppression.
struct Isolation {
  format::Isolation head;
  std::vector<ProvenAccess> story;  // none where a Proof tells it
};

}  // namespace ptmon::lab
