// How and where a run failed.
#pragma once

#include "common/model/proof.h"
#include "common/model/recovery.h"

namespace ptmon {

// A thread that is blocked at the dump.
struct Wait {
  ThreadId thread = 0;
  Op op = Op::kLock;
  ObjectId object = 0;
  SiteId site = kNoSite;
};

struct Failure {
  std::string symptom;
  std::string detail;
  ThreadId thread = 0;
  SiteId site = kNoSite;
  std::string routine = {};        // the runtime's routine in which the thread failed, if any
  std::vector<SiteId> stack = {};  // innermost first
  bool is_inside_free = false;
  bool is_inside_allocation = false;  // the allocator itself failed, and did not throw
  bool is_hang = false;
  std::optional<Wait> wait = {};          // in which `thread` is blocked
  std::vector<Wait> cycle;                // each waits for the next
  std::optional<Recovery> recovery = {};  // if recovery was considered
  std::optional<Proof> proof = {};
  std::optional<Isolation> isolation = {};
};

}  // namespace ptmon
