#include "collector/watch/governor.h"

#include <algorithm>
#include <bit>

#include "common/os/sample_tap.h"
#include "common/os/syscall.h"

namespace ptmon::collector {
namespace {

constexpr int64_t kMillisecond = os::kMillisecond;
constexpr int64_t kDefaultBudgetPpm = 10'000;
constexpr int64_t kDefaultPlanBudgetPpm = 20'000;

// A plan must work in a process that has only just started. So that it works as well where traps
// are slow, its initial bursts are counted in hits. All of these are for the default budget.
constexpr int64_t kLocationBurstHits = 350;
constexpr int64_t kUpkeepBurstHits = 1500;
constexpr uint32_t kLeastHitCostForBursts = 8'000;
constexpr int64_t kRotationCapacity = 6 * kMillisecond;
constexpr int64_t kTracingBurst = 10 * kMillisecond;

// Percentages of the budget. The rest is for what cannot be measured, such as colder caches.
constexpr int64_t kShare = 25;
constexpr int64_t kShareWithFixedCosts = 85;
// Percentages of the plan's budget. The rest is for its probes.
constexpr int64_t kShareOfUpkeep = 18;
constexpr int64_t kShareOfLocations = 14;

// An idle host counts as using this percentage of one core, or it could afford no monitoring.
constexpr uint64_t kLeastLoadWithPlan = 10;
constexpr uint64_t kLeastLoadWithoutPlan = 4;

constexpr uint64_t kSyncEventCost = 2;

uint64_t growth(uint64_t now, uint64_t before) { return now > before ? now - before : 0; }

}  // namespace

int64_t TokenBucket::refill(int64_t amount) {
  const int64_t repaid = std::min(owed_, amount / 2);
  owed_ -= repaid;
  const int64_t kept = std::clamp<int64_t>(capacity_ - tokens_, 0, amount - repaid);
  tokens_ += kept;
  return amount - repaid - kept;
}

void TokenBucket::consume(uint64_t amount) {
  tokens_ -= static_cast<int64_t>(amount);
  spent_ += amount;
}

void TokenBucket::raise_capacity(int64_t capacity) { capacity_ = std::max(capacity_, capacity); }

Governor::Governor(uint32_t budget_ppm, uint32_t plan_budget_ppm, size_t planned_locations,
                   const Usage& start)
    : budget_ppm_(budget_ppm),
      plan_budget_ppm_(plan_budget_ppm),
      planned_locations_(planned_locations),
      rotation_(0, kRotationCapacity * budget_ppm / kDefaultBudgetPpm),
      tracing_(kTracingBurst * budget_ppm / kDefaultBudgetPpm,
               kTracingBurst * budget_ppm / kDefaultBudgetPpm),
      sampling_(0, kRotationCapacity * budget_ppm / kDefaultBudgetPpm),
      last_(start),
      sync_cost_(start.sync_events * kSyncEventCost) {}

void Governor::start(uint32_t hit_cost) {
  hit_cost_ = hit_cost;
  if (planned_locations_ == 0) return;
  const int64_t per_hit = int64_t{std::max(hit_cost, kLeastHitCostForBursts)} * plan_budget_ppm_ /
                          kDefaultPlanBudgetPpm;
  initial_burst_ = kLocationBurstHits * per_hit;
  std::fill_n(locations_.begin(), planned_locations_, TokenBucket(initial_burst_, initial_burst_));
  plan_upkeep_ = TokenBucket(kUpkeepBurstHits * per_hit, kUpkeepBurstHits * per_hit);
}

// The kernel reloads a thread's debug registers and restarts its timer at each switch. Both trap in
// a virtual machine, as a hit does, so their cost follows that of a hit.
uint64_t Governor::plan_cost_per_switch(const Load& load) const {
  return uint64_t{load.planned_watchpoints} * hit_cost_ / 8;
}

uint64_t Governor::rotation_cost_per_switch(const Load& load) const {
  return uint64_t{load.rotating_watchpoints} * hit_cost_ / 8 + (load.timers ? hit_cost_ / 2 : 0);
}

uint64_t Governor::sampling_cost_per_switch(const Load& load) const {
  return load.counters ? hit_cost_ / 2 : 0;
}

// Refills the buckets of the tracer and the sampler, and returns the tokens that are left.
int64_t Governor::share_with_hardware(int64_t inflow, const Load& load) {
  const int64_t for_tracing = load.has_pt ? inflow / 5 : 0;
  const int64_t for_sampling = load.has_pmu ? inflow / 4 : 0;
  return inflow - for_tracing - for_sampling + tracing_.refill(for_tracing) +
         sampling_.refill(for_sampling);
}

// Spending a fixed part of the tokens at each tick settles where spending equals inflow. Changing
// a period interrupts every thread, so it moves only by factors of two.
uint64_t Governor::sampling_period(uint64_t period, uint64_t samples, size_t events) const {
  constexpr uint64_t kShortest = 1 << 4;
  constexpr uint64_t kLongest = uint64_t{1} << 32;
  constexpr uint64_t kTicksToSpendAll = 8;
  const uint64_t wanted =
      std::max<uint64_t>(static_cast<uint64_t>(std::max<int64_t>(sampling_.tokens(), 0)) /
                             hit_cost_ / kTicksToSpendAll / events,
                         1);
  // Where context switches have emptied the bucket, fewer samples would save nothing.
  const bool was_in_debt = sampling_.tokens() + static_cast<int64_t>(samples * hit_cost_) < 0;
  // An event that has used up its allowance would have given more.
  if (samples >= os::SampleTap::kAllowance || (samples >= 2 * wanted && !was_in_debt))
    return std::min(period * std::bit_ceil(std::clamp<uint64_t>(samples / wanted, 2, 16)),
                    kLongest);
  const bool is_too_rare =
      2 * samples < std::min<uint64_t>(wanted, os::SampleTap::kAllowance / 2) && !host_is_idle_;
  return is_too_rare ? std::max(period / 2, kShortest) : period;
}

void Governor::update(const Usage& usage, const Load& load) {
  const bool has_plan = planned_locations_ > 0;
  const uint64_t wall_time = growth(usage.wall_time, last_.wall_time);
  const uint64_t cpu = growth(usage.host_cpu, last_.host_cpu);
  const uint64_t switches = growth(usage.context_switches, last_.context_switches);
  const uint64_t sync_cost = growth(usage.sync_events, last_.sync_events) * kSyncEventCost;
  last_ = usage;
  sync_cost_ += sync_cost;
  if (wall_time > 0) switches_per_second_ = switches * os::kSecond / wall_time;
  host_is_idle_ = cpu < wall_time / 100;

  plan_upkeep_.consume(switches * plan_cost_per_switch(load));
  rotation_.consume(switches * rotation_cost_per_switch(load));
  sampling_.consume(switches * sampling_cost_per_switch(load));

  const auto budget_of = [&](uint32_t ppm, uint64_t least_load) {
    return static_cast<int64_t>(std::max(cpu, wall_time / 100 * least_load) / 1000 * ppm / 1000);
  };
  const int64_t budget = budget_of(budget_ppm_, kLeastLoadWithoutPlan);
  // The rings and the ticks cannot be thinned out, so they come first.
  const uint64_t fixed_cost = sync_cost + (ticks_.spent() - ticks_counted_);
  ticks_counted_ = ticks_.spent();
  const int64_t inflow = share_with_hardware(
      std::clamp(budget * kShareWithFixedCosts / 100 - static_cast<int64_t>(fixed_cost), int64_t{0},
                 budget * kShare / 100),
      load);
  rotation_.refill(has_plan ? inflow / 4 : inflow);
  if (!has_plan) return;
  const int64_t plan_budget = budget_of(plan_budget_ppm_, kLeastLoadWithPlan);
  plan_upkeep_.refill(plan_budget * kShareOfUpkeep / 100);
  for (size_t i = 0; i < planned_locations_; ++i)
    locations_[i].refill(plan_budget * kShareOfLocations / 100 /
                         static_cast<int64_t>(planned_locations_));
}

uint64_t Governor::affordable_time(const Load& load) const {
  const auto lasts = [&](const TokenBucket& bucket, uint64_t cost_per_switch) {
    const uint64_t cost_per_millisecond = cost_per_switch * switches_per_second_ / 1000;
    if (cost_per_millisecond == 0) return UINT64_MAX;
    return static_cast<uint64_t>(std::max<int64_t>(bucket.tokens(), 0)) / cost_per_millisecond *
           os::kMillisecond;
  };
  return std::min({lasts(plan_upkeep_, plan_cost_per_switch(load)),
                   lasts(rotation_, rotation_cost_per_switch(load)),
                   lasts(sampling_, sampling_cost_per_switch(load))});
}

uint64_t Governor::total_cost() const {
  return sync_cost_ + ticks_.spent() + rotation_.spent() + tracing_.spent() + sampling_.spent() +
         plan_cost();
}

uint64_t Governor::plan_cost() const {
  uint64_t total = plan_upkeep_.spent();
  for (const TokenBucket& bucket : locations_) total += bucket.spent();
  return total;
}

}  // namespace ptmon::collector
