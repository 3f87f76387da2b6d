// Keeps the monitor's cost within its budget. It is arithmetic on plain data: callers measure, and
// act on the balances.
//
// The host's CPU time earns income, and every hit, sample, context switch and moment of the helper
// is paid for from an account. An activity stops while its account is empty. Each planned location
// has an account of its own, so a hot one cannot starve a quiet one.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>

#include "common/format/plan.h"

namespace ptmon::collector {

class Account {
 public:
  Account() = default;

  // The advance can be spent at once. Half of all income goes to repay it.
  Account(int64_t advance, int64_t ceiling)
      : balance_(advance), owed_(advance), ceiling_(ceiling) {}

  // Returns what it had no room for.
  int64_t earn(int64_t amount);
  void pay(uint64_t amount);
  void raise_ceiling(int64_t ceiling);

  [[nodiscard]] int64_t balance() const { return balance_; }
  [[nodiscard]] uint64_t spent() const { return spent_; }

 private:
  int64_t balance_ = 0;
  int64_t owed_ = 0;
  int64_t ceiling_ = 0;  // an idle hour must not pay for a burst
  uint64_t spent_ = 0;
};

// Totals since the process started.
struct Usage {
  uint64_t wall_time = 0;
  uint64_t host_cpu = 0;
  uint64_t context_switches = 0;
  uint64_t sync_events = 0;
};

// What was installed on the host's threads since the last settlement.
struct Load {
  unsigned planned_watchpoints = 0;
  unsigned rotating_watchpoints = 0;
  bool timers = false;
  bool counters = false;
  // These earn even while nothing of theirs is installed.
  bool has_pt = false;
  bool has_pmu = false;
};

class Governor {
 public:
  // Amounts are nanoseconds of CPU time. What the host used before `start` neither earns nor costs.
  Governor(uint32_t budget_ppm, size_t planned_locations, const Usage& start);

  // Once watchpoints are known to work. It pays the plan its advances.
  void start(uint32_t hit_cost);
  [[nodiscard]] uint32_t hit_cost() const { return hit_cost_; }

  void settle(const Usage& usage, const Load& load);

  Account& location(size_t index) { return locations_[index]; }
  Account& plan_upkeep() { return plan_upkeep_; }  // arming threads, and their context switches
  Account& rotation() { return rotation_; }
  Account& tracing() { return tracing_; }  // giving threads their rings
  Account& sampling() { return sampling_; }
  Account& ticks() { return ticks_; }  // they cannot be stopped, so they reduce income instead

  // What a planned location starts with.
  [[nodiscard]] int64_t location_advance() const { return location_advance_; }

  // How long `load` can stay before context switches empty an account.
  [[nodiscard]] uint64_t affordable_time(const Load& load) const;

  // The next period for one of so many PMU events, which has given `samples` since the last tick.
  [[nodiscard]] uint64_t sampling_period(uint64_t period, uint64_t samples, size_t events) const;

  [[nodiscard]] uint64_t switches_per_second() const { return switches_per_second_; }
  [[nodiscard]] uint64_t host_cpu() const { return last_.host_cpu; }
  [[nodiscard]] bool host_is_idle() const { return host_is_idle_; }
  [[nodiscard]] uint64_t total_cost() const;

 private:
  [[nodiscard]] uint64_t plan_cost_per_switch(const Load& load) const;
  [[nodiscard]] uint64_t rotation_cost_per_switch(const Load& load) const;
  [[nodiscard]] uint64_t sampling_cost_per_switch(const Load& load) const;
  int64_t share_with_hardware(int64_t income, const Load& load);

  uint32_t budget_ppm_;
  size_t planned_locations_;
  int64_t location_advance_ = 0;
  uint32_t hit_cost_ = 10'000;
  std::array<Account, format::kWatchSlots> locations_;
  Account plan_upkeep_;
  Account rotation_;
  Account tracing_;
  Account sampling_;
  Account ticks_;
  uint64_t ticks_settled_ = 0;
  Usage last_;
  uint64_t sync_cost_ = 0;
  uint64_t switches_per_second_ = 0;
  bool host_is_idle_ = false;
};

}  // namespace ptmon::collector
