// What the sources of a run covered. A method asks this before it takes the absence of an event to
// mean that nothing happened.
#pragma once

#include "common/model/event.h"

namespace ptmon {

// For a time, the run saw the accesses to one object, or those by one instruction.
struct Watch {
  ObjectId object = kNoObject;
  SiteId instruction = kNoSite;
  Interval time;
  uint64_t hits = 0;
  bool planned = false;
  bool sees_reads = true;
  bool sees_all_threads = true;
  bool from_start = false;  // no other thread could have made an earlier access
  bool cut_short = false;
  bool is_traced = false;  // a trace or a hunt saw it, and no debug register
  // From 1, for a patched-in probe. The probes with one number are all that the variable has.
  uint32_t variable = 0;
};

// A sample from a PMU. If it has a data address, it is among the events as well.
struct Sample {
  uint64_t time = 0;
  uint64_t instruction = 0;
  uint64_t address = 0;
  uint64_t weight = 0;  // for a load, its latency in cycles
  ThreadId thread = 0;
  SiteId site = kNoSite;
  bool is_store = false;
  bool is_contended = false;  // another core had modified the line
};

// How many of the program's accesses in a branch trace, outside its stacks, have a data address.
struct AddressRecovery {
  uint64_t instructions = 0;
  uint64_t accesses = 0;
  uint64_t with_address = 0;
};

}  // namespace ptmon
