#include "collector/probes/probe_budget.h"

#include <algorithm>

namespace ptmon::collector {

void ProbeBudget::update(const ProbeUsage& usage) {
  constexpr uint32_t kLeastCoverage = format::kFullCoverage / 256;
  const auto refill = static_cast<int64_t>(usage.host_cpu / 1000 * budget_ppm_ / 1000);
  const auto fixed = static_cast<int64_t>(usage.fixed_cost);
  auto recording = static_cast<int64_t>(usage.recording_cost);
  tokens_ = std::min(tokens_ + refill - fixed - recording, capacity_);

  if (coverage_ == 0) {
    if (tokens_ >= capacity_ / 10) coverage_ = format::kFullCoverage;
  } else if (tokens_ <= 0) {
    // A debt is paid off only if the cost stays somewhat below the refill.
    for (; coverage_ >= kLeastCoverage && fixed + recording > refill * 9 / 10; recording /= 2)
      coverage_ /= 2;
    if (coverage_ < kLeastCoverage) coverage_ = 0;
  } else if (tokens_ >= capacity_ / 2) {
    coverage_ = std::min(2 * coverage_, format::kFullCoverage);
  }
}

}  // namespace ptmon::collector
