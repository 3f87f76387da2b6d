// What recovery did about a failure.
#pragma once

#include "common/model/event.h"

namespace ptmon {

// A write to a location in the failure's backward slice, made while the rolled-back thread waited.
struct LateWrite {
  SiteId read = kNoSite;  // the instruction, which may lie in a library routine
  SiteId write = kNoSite;
  LocationId location = kNoLocation;
  ThreadId thread = 0;
  uint64_t time = 0;
  std::vector<SiteId> write_stack = {};
};

struct Recovery {
  format::Recovery record;
  std::string reason;  // why recovery refused or gave up
  SiteId point = kNoSite;
  SiteId culprit = kNoSite;
  std::vector<LateWrite> late_writes;
};

}  // namespace ptmon
