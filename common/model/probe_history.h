// What the probes of a plan recorded in production, beyond the events of the Timeline: whose write
// each access of the failing thread met, and which sites have ever met on one address.
#pragma once

#include "common/format/probes.h"
#include "common/model/event.h"

namespace ptmon {

struct LoggedAccess {
  format::Accessor record;  // its sequence is 0 if only its thread and its site are known
  Op op = Op::kRead;        // read, write or free
  ThreadId thread = 0;
  SiteId site = kNoSite;
  SiteId instruction = kNoSite;
  std::vector<SiteId> stack = {};
  SiteId lock_site = kNoSite;  // the call that took its innermost lock
  uint8_t size = 0;            // of its value; 0 for a container
  Interval time = {};          // empty if it is unknown

  [[nodiscard]] bool has(format::Accessor::Flag flag) const { return record.has(flag); }
};

// A write, and then another thread's access to the same address.
struct SitePair {
  // An example.
  LoggedAccess first;
  LoggedAccess second;
  uint64_t address = 0;
  LocationId location = kNoLocation;

  // See format::ProbePair.
  uint64_t count = 0;
  uint64_t unlocked = 0;
  uint64_t overlapped = 0;
  uint64_t first_time = 0;
};

// An access of the failing thread, with what the table of last writers said.
struct LoggedStep {
  // The latest two accesses to this object that had no common lock.
  struct Conflict {
    size_t pair = 0;  // in ProbeHistory::pairs
    ThreadId first_thread = 0;
    ThreadId second_thread = 0;
    bool has_overlapped = false;
  };

  LoggedAccess access;
  uint64_t address = 0;
  LocationId location = kNoLocation;
  // See format::ProbeRecord.
  uint32_t calls = 0;
  uint32_t syncs = 0;
  uint32_t section = 0;
  uint32_t epoch = 0;

  // The write that it read or replaced. Nothing if that is unknown, or if the values disagree.
  std::optional<LoggedAccess> writer = {};
  std::optional<LoggedAccess> next_writer = {};  // if the entry was newer than the value
  std::optional<LoggedAccess> last_writer = {};  // at the dump, if that is a later one
  std::optional<LoggedAccess> freer = {};        // of the block, by then
  uint32_t free_epoch = 0;
  std::optional<Conflict> conflict = {};
};

struct ProbeHistory {
  bool was_armed = false;
  // At the dump, the budget left some objects uncovered, or all. The failing thread's last steps
  // may then be those of an earlier request.
  bool is_sampled = false;
  bool is_paused = false;
  double budget_percent = 0;
  std::vector<LoggedStep> steps;  // in the thread's own order
  std::vector<SitePair> pairs;
};

}  // namespace ptmon
