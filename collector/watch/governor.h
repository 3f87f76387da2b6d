// Keeps the monitor's cost within its budget. It is arithmetic on plain data: the helper measures,
// and acts on what is left.
//
// Each activity has a token bucket, whose tokens are nanoseconds of CPU time. The buckets are
// refilled in proportion to the host's own CPU time, and every hit, sample, context switch and
// moment of the helper consumes tokens. An activity stops while its bucket is empty. Each planned
// location has a bucket of its own, so a hot one cannot starve a quiet one. Those are refilled
// from the plan's own budget, which the rings cannot use up.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>

#include "common/format/plan.h"

namespace ptmon::collector {

class TokenBucket {
 public:
  TokenBucket() = default;

  // The initial burst can be spent at once. It is a loan, which half of each refill repays.
  TokenBucket(int64_t initial_burst, int64_t capacity)
      : tokens_(initial_burst), owed_(initial_burst), capacity_(capacity) {}

  // Returns the tokens that did not fit.
  int64_t refill(int64_t amount);
  void consume(uint64_t amount);
  void raise_capacity(int64_t capacity);

  [[nodiscard]] int64_t tokens() const { return tokens_; }
  [[nodiscard]] uint64_t spent() const { return spent_; }

 private:
  int64_t tokens_ = 0;
  int64_t owed_ = 0;
  int64_t capacity_ = 0;  // an idle hour must not pay for a burst
  uint64_t spent_ = 0;
};

// Totals since the process started.
struct Usage {
  uint64_t wall_time = 0;
  uint64_t host_cpu = 0;
  uint64_t context_switches = 0;
  uint64_t sync_events = 0;
};

// What was installed on the host's threads since the last update.
struct Load {
  unsigned planned_watchpoints = 0;
  unsigned rotating_watchpoints = 0;
  bool timers = false;
  bool counters = false;
  // The buckets of these sources are refilled even while they have nothing installed.
  bool has_pt = false;
  bool has_pmu = false;

  [[nodiscard]] bool is_armed() const {
    return timers || counters || planned_watchpoints + rotating_watchpoints > 0;
  }
};

class Governor {
 public:
  // What the host used before `start` neither adds tokens nor consumes any.
  Governor(uint32_t budget_ppm, uint32_t plan_budget_ppm, size_t planned_locations,
           const Usage& start);

  // Call it once watchpoints are known to work. It gives the plan's buckets their initial bursts.
  void start(uint32_t hit_cost);
  [[nodiscard]] uint32_t hit_cost() const { return hit_cost_; }

  void update(const Usage& usage, const Load& load);

  TokenBucket& location(size_t index) { return locations_[index]; }
  TokenBucket& plan_upkeep() { return plan_upkeep_; }  // arming threads, and their context switches
  TokenBucket& rotation() { return rotation_; }
  TokenBucket& tracing() { return tracing_; }  // giving threads their rings
  TokenBucket& sampling() { return sampling_; }
  TokenBucket& ticks() { return ticks_; }  // they cannot be stopped, so they reduce inflow instead

  // The tokens that the bucket of a planned location starts with.
  [[nodiscard]] int64_t initial_burst() const { return initial_burst_; }

  // How long `load` can stay before context switches empty a bucket.
  [[nodiscard]] uint64_t affordable_time(const Load& load) const;

  // The next period for one of so many PMU events, which has given `samples` since the last tick.
  [[nodiscard]] uint64_t sampling_period(uint64_t period, uint64_t samples, size_t events) const;

  [[nodiscard]] uint64_t switches_per_second() const { return switches_per_second_; }
  [[nodiscard]] uint64_t host_cpu() const { return last_.host_cpu; }
  [[nodiscard]] bool host_is_idle() const { return host_is_idle_; }
  [[nodiscard]] uint64_t total_cost() const;
  [[nodiscard]] uint64_t plan_cost() const;  // a part of the total

 private:
  [[nodiscard]] uint64_t plan_cost_per_switch(const Load& load) const;
  [[nodiscard]] uint64_t rotation_cost_per_switch(const Load& load) const;
  [[nodiscard]] uint64_t sampling_cost_per_switch(const Load& load) const;
  int64_t share_with_hardware(int64_t inflow, const Load& load);

  uint32_t budget_ppm_;
  uint32_t plan_budget_ppm_;
  size_t planned_locations_;
  int64_t initial_burst_ = 0;
  uint32_t hit_cost_ = 10'000;
  std::array<TokenBucket, format::kWatchSlots> locations_;
  TokenBucket plan_upkeep_;
  TokenBucket rotation_;
  TokenBucket tracing_;
  TokenBucket sampling_;
  TokenBucket ticks_;
  uint64_t ticks_counted_ = 0;
  Usage last_;
  uint64_t sync_cost_ = 0;
  uint64_t switches_per_second_ = 0;
  bool host_is_idle_ = false;
};

}  // namespace ptmon::collector
