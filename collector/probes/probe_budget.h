// Keeps the probes within PTMON_PLAN_BUDGET. It is arithmetic on plain data.
//
// The budget fills a token bucket in proportion to the host's CPU time. The bucket starts full, so
// that a short run is covered whole. Once it is empty, fewer objects are covered. They are chosen
// by their addresses, so that each one that is covered is covered all the time. A probe costs
// something even where it records nothing. If that alone is too much, the probes are taken out
// until the bucket has refilled a little.
#pragma once

#include <cstdint>

#include "common/format/probes.h"

namespace ptmon::collector {

// Nanoseconds of CPU time since the last update.
struct ProbeUsage {
  uint64_t host_cpu = 0;
  uint64_t fixed_cost = 0;      // which covering fewer objects would not lower
  uint64_t recording_cost = 0;  // which it would
};

class ProbeBudget {
 public:
  // The full bucket is the budget for this many seconds of the host's CPU time.
  static constexpr int64_t kBurstSeconds = 200;

  explicit ProbeBudget(uint32_t budget_ppm)
      : budget_ppm_(budget_ppm), capacity_(kBurstSeconds * 1000 * budget_ppm), tokens_(capacity_) {}

  void update(const ProbeUsage& usage);

  // See format::kFullCoverage. It is 0 while the probes must be taken out.
  [[nodiscard]] uint32_t coverage() const { return coverage_; }

 private:
  [[nodiscard]] bool can_afford(uint32_t coverage, int64_t percent_of_refill) const;

  uint32_t budget_ppm_;
  int64_t capacity_;
  int64_t tokens_;
  uint32_t coverage_ = format::kFullCoverage;

  // Averages for one update, so that a single costly one does not lower the coverage for long.
  int64_t refill_ = 0;
  int64_t fixed_ = 0;
  int64_t full_recording_ = 0;  // what recording would cost if every object were covered
};

}  // namespace ptmon::collector
