#include "collector/probes/probe_budget.h"

#include <algorithm>

namespace ptmon::collector {
namespace {

constexpr uint32_t kLeastCoverage = format::kFullCoverage / 256;

// A moving average over about eight updates.
void blend(int64_t& average, int64_t latest) { average += (latest - average) / 8; }

}  // namespace

bool ProbeBudget::can_afford(uint32_t coverage, int64_t percent) const {
  return fixed_ + full_recording_ * coverage / format::kFullCoverage <= refill_ * percent / 100;
}

void ProbeBudget::update(const ProbeUsage& usage) {
  const auto refill = static_cast<int64_t>(usage.host_cpu / 1000 * budget_ppm_ / 1000);
  const auto fixed = static_cast<int64_t>(usage.fixed_cost);
  const auto recording = static_cast<int64_t>(usage.recording_cost);
  tokens_ = std::min(tokens_ + refill - fixed - recording, capacity_);
  if (coverage_ == 0) {
    if (tokens_ >= capacity_ / 10) coverage_ = format::kFullCoverage;
    return;
  }
  blend(refill_, refill);
  blend(fixed_, fixed);
  blend(full_recording_, recording * (format::kFullCoverage / coverage_));

  // A debt is paid off only if the cost stays somewhat below the refill. The margin for covering
  // more is wider, since each such step makes the table of last writers out of date.
  if (tokens_ <= 0) {
    while (coverage_ >= kLeastCoverage && !can_afford(coverage_, 90)) coverage_ /= 2;
    if (coverage_ < kLeastCoverage) coverage_ = 0;
  } else if (coverage_ < format::kFullCoverage &&
             (tokens_ >= capacity_ / 2 || can_afford(2 * coverage_, 75))) {
    coverage_ *= 2;
  }
}

}  // namespace ptmon::collector
