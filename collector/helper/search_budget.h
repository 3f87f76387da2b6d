#pragma once

#include <algorithm>
#include <cstdint>

namespace ptmon::collector {

// A token bucket for the CPU time of the search for deadlocks. Amounts are nanoseconds.
//
// It is refilled by a quarter of the monitor's budget. A deadlocked process uses no CPU time, and
// PTMON_BUDGET=0 leaves the search on, so the passing of time refills it too.
class SearchBudget {
 public:
  // Enough to read the rings of 10,000 threads that begin to wait at once, with room to spare.
  static constexpr int64_t kInitialBurst = 200'000'000;
  // Of wall time: 0.1% of one core.
  static constexpr uint64_t kLeastRatePpm = 1000;

  explicit SearchBudget(uint32_t budget_ppm) : budget_ppm_(budget_ppm) {}

  // Both are totals. The first call only notes them.
  void refill(uint64_t wall_time, uint64_t host_cpu) {
    if (wall_time_ != 0) {
      const uint64_t cpu = host_cpu - std::min(host_cpu, host_cpu_);
      const uint64_t tokens =
          (wall_time - wall_time_) / 1000 * kLeastRatePpm / 1000 + cpu / 1000 * budget_ppm_ / 4000;
      balance_ = std::min(balance_ + static_cast<int64_t>(tokens), kInitialBurst);
    }
    wall_time_ = wall_time;
    host_cpu_ = host_cpu;
  }
  void pay(uint64_t cost) { balance_ -= static_cast<int64_t>(cost); }

  [[nodiscard]] bool is_empty() const { return balance_ <= 0; }
  // Work that only speeds up a finding must leave most of the burst for the work that makes one.
  [[nodiscard]] bool is_nearly_full() const {
    return balance_ >= kInitialBurst - kInitialBurst / 40;
  }

 private:
  uint32_t budget_ppm_;
  int64_t balance_ = kInitialBurst;
  uint64_t wall_time_ = 0;
  uint64_t host_cpu_ = 0;
};

}  // namespace ptmon::collector
