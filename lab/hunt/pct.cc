#include "lab/hunt/pct.h"

#include <algorithm>

namespace ptmon::lab {
namespace {

constexpr size_t kStepsOfASite = 256;
constexpr uint64_t kMostChangePoints = 5;

}  // namespace

void RandomSchedules::learn(const Trace& trace) {
  // Old runs must fade, or the sample of a long loop would freeze.
  for (auto& [key, site] : sites_) site.seen = std::min<uint64_t>(site.seen, 2 * kStepsOfASite);
  std::vector<bool> is_contested(trace.size());
  for (const uint32_t variable : trace.variables().contested()) {
    for (const uint32_t use : trace.variables().uses(variable)) is_contested[use] = true;
  }
  for (uint32_t index = 0; index < trace.size(); ++index) {
    const Event& event = trace[index];
    if (event.action == Action::kSleep) longest_sleep_ = std::max(longest_sleep_, event.value);
    const bool can_matter = is_contested[index] || (uses_memory(event) && !event.is_access() &&
                                                    event.action != Action::kFree);
    if (!can_matter || !is_step(event)) continue;
    Site& site = sites_[event.site];
    ++site.seen;
    if (site.steps.size() < kStepsOfASite) {
      site.steps.push_back(trace.step(index));
    } else if (const uint64_t place = below(site.seen); place < kStepsOfASite) {
      site.steps[place] = trace.step(index);
    }
  }
}

Schedule RandomSchedules::next() {
  Schedule schedule{.policy = Policy::kRandom, .seed = random_()};
  for (uint64_t points = 1 + below(kMostChangePoints); points > 0 && !sites_.empty(); --points) {
    const Site& site =
        std::next(sites_.begin(), static_cast<ptrdiff_t>(below(sites_.size())))->second;
    const StepKey step = site.steps[below(site.steps.size())];
    const bool pauses = longest_sleep_ > 0 && below(2) == 0;
    schedule.demotions.push_back({step, pauses ? below(2 * longest_sleep_) : 0});
  }
  return schedule;
}

}  // namespace ptmon::lab
