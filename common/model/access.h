#pragma once

#include <optional>
#include <string>
#include <vector>

#include "common/model/inference.h"

namespace ptmon {

// What speaks for an access having run, or having been about to.
enum class Basis : uint8_t {
  kRecorded,
  kLogged,    // by a probe, together with its locks and its stack
  kDeduced,   // from the thread's recorded calls, from a value, or from the code's lock discipline
  kPossible,  // nothing rules it out, and nothing speaks for it
};

// One step of a finding, whether it was recorded or inferred.
struct Access {
  Op op = Op::kRead;  // read, write, free or lock
  ThreadId thread = 0;
  SiteId site = kNoSite;
  LocationId location = kNoLocation;
  uint64_t time = 0;  // orders the accesses of a finding
  bool executed = true;
  Op original_op = Op::kRead;  // a condition's signal counts as a write, and its wait as a read
  bool is_certain = true;      // false if the thread may have taken a way around it
  format::Part part = format::Part::kRacing;

  std::vector<SiteId> stack = {};  // innermost first, as far as it is known
  std::string thread_name = {};
  std::optional<uint64_t> value = {};
  std::optional<std::vector<HeldLock>> locks = {};
  std::string called_from = {};  // if its own line is in a helper that others share: that position

  // The rest is what the rules of evidence ask about.
  Basis basis = Basis::kRecorded;
  Interval interval = {};  // empty if it is unknown
  std::optional<uint64_t> address = {};
  std::optional<unsigned> distance = {};  // in the failure's backward slice, if it is in it
  bool may_be_elsewhere = false;          // in another object of the same type
  bool is_routine = false;                // the thread makes it all the time
  bool is_update = false;                 // it changes the old value, as `count++` does
  bool is_atomic = false;
};

}  // namespace ptmon
