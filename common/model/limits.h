// The limits that a dump or its analysis has reached. Whatever cuts work short notes it here, so
// that a report never passes "not examined" off as "not there".
#pragma once

#include <chrono>
#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "common/format/dump.h"

namespace ptmon {

enum class LimitKind : uint8_t {
  kCapture,          // one of the collector's, which `capture` names
  kDeadline,         // `kept` is in milliseconds
  kMissingBinary,    // `subject` is its path
  kNoDebugInfo,      // likewise
  kRing,             // `kept` is for how many nanoseconds before the dump no call is missing
  kThreads,          // whose past was reconstructed
  kThreadsSliced,    // of a hang
  kThreadHistory,    // `kept` threads have gaps in their reconstructed past
  kCode,             // some of the code that the threads ran was not followed
  kReads,            // in the backward slice
  kVariables,        // whose writes were searched for
  kWrites,           // to one variable
  kFunctions,        // that were searched for accesses and locks
  kAccessesToField,  // whose locks were worked out
  kCallers,          // that were searched for the locks of one access
  kProbeCoverage,    // `kept` of `wanted` objects were covered; 0 if the probes had to pause
  kUnprobedSites,    // `subject` lists their positions, and `kept` is their format::SiteRefusal
  kProbeRoom,        // some threads' probed accesses found no room
};

struct Limit {
  LimitKind kind{};
  uint64_t kept = 0;
  uint64_t wanted = 0;  // 0 if it is not known
  std::string subject = {};
  format::LimitKind capture = {};
};

using Seconds = std::chrono::duration<double>;
inline constexpr Seconds kDefaultTimeLimit{20};

class Limits {
 public:
  // Without a time limit there is no deadline.
  explicit Limits(std::optional<Seconds> time_limit = std::nullopt)
      : time_limit_(time_limit), start_(std::chrono::steady_clock::now()) {}

  // A limit that is reached again keeps the larger amount that was wanted.
  void reach(Limit limit);

  // Call it only if work will be left undone when it is true, since it records the deadline as a
  // limit that was reached.
  bool is_past_deadline();

  [[nodiscard]] const std::vector<Limit>& reached() const { return reached_; }

 private:
  std::optional<Seconds> time_limit_;
  std::chrono::steady_clock::time_point start_;
  bool is_past_deadline_ = false;
  std::vector<Limit> reached_;
};

}  // namespace ptmon
