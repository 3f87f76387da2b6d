// What a hunt or `ptmon isolate` has shown about a failure by running the program again.
#pragma once

#include "common/format/hunt.h"
#include "common/model/event.h"

namespace ptmon {

// An order that a hunt forced to make the run fail, and reversed to make it pass.
struct Proof {
  struct ForcedOp {
    Op op = Op::kRead;
    ThreadId thread = 0;
    SiteId site = kNoSite;
    LocationId location = kNoLocation;
    uint64_t time = format::kForever;  // if it never ran
    format::Part part = format::Part::kRacing;
    std::vector<SiteId> stack = {};
    std::optional<uint64_t> value = {};
  };

  format::Proof record;
  std::string found_by;
  std::vector<ForcedOp> steps;  // in the failing order
  std::vector<format::Reversal> reversals;
};

// What execution suppression has traced the failure to.
struct Isolation {
  format::Isolation record;
  std::vector<Proof::ForcedOp> steps;  // none if there is a Proof
};

}  // namespace ptmon
