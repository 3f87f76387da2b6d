#include "collector/watch/plan_driver.h"

#include <algorithm>

#include "collector/state/probe_log.h"
#include "collector/watch/plan.h"

namespace ptmon::collector {
namespace {

using format::WatchMode;

// A ring holds 47 hits, and a thread's other watchpoints share it.
constexpr int64_t kMostHitsEach = 40;
constexpr int64_t kLeastHitsEach = 8;

// The widest aligned span that a debug register can cover from this address.
uint8_t aligned_length(uintptr_t address, uint8_t length) {
  while (length > 1 && address % length != 0) length /= 2;
  return length;
}

}  // namespace

PlanDriver::Level PlanDriver::choose_level(size_t slot) {
  Location& location = locations_[slot];
  const int64_t tokens = governor_.location(slot).tokens();
  const int64_t initial_burst = governor_.initial_burst();
  const bool is_probe = plan.target(slot).kind == format::TargetKind::kOperand;
  if (tokens >= initial_burst * 2 / 3) location.by_budget = Level::kEverything;
  if (tokens <= initial_burst / 6 && !is_probe)
    location.by_budget = std::max(location.by_budget, Level::kWrites);
  if (tokens <= 0) location.by_budget = Level::kNothing;

  // A probe's burst is usually a scan over many objects, of which any may be the one.
  WatchpointLog& log = watcher_.log().slots[slot];
  const bool sees_reads = location.by_burst == Level::kEverything;
  if (!is_probe &&
      int64_t{log.streak} * governor_.hit_cost() > initial_burst / (sees_reads ? 3 : 12)) {
    location.by_burst = sees_reads ? Level::kWrites : Level::kNothing;
    log.streak = 0;
  }
  return std::max(location.by_budget, location.by_burst);
}

void PlanDriver::step_location(size_t slot) {
  WatchpointLog& log = watcher_.log().slots[slot];
  TokenBucket& bucket = governor_.location(slot);
  bucket.consume(std::exchange(log.uncharged_hits, 0) * governor_.hit_cost());

  // A probe sees all that a breakpoint on its instruction would, for a thousandth of the cost.
  const bool is_probed = plan.target(slot).kind == format::TargetKind::kOperand &&
                         probed_sites.cover(plan.address(slot));
  const uintptr_t address = is_probed ? 0 : plan.address(slot);
  const Level level = choose_level(slot);
  if (!running_ || address == 0 || level == Level::kNothing)
    return watcher_.disarm(slot, address != 0);
  WatchMode mode = level == Level::kWrites ? WatchMode::kWriteOnly : WatchMode::kReadWrite;
  if (plan.target(slot).kind == format::TargetKind::kOperand) mode = WatchMode::kExecute;

  if (log.armed) {
    const format::Watch& current = log.watches.newest();
    if (current.address == address && current.mode == mode && !log.overrun) {
      return watcher_.top_up(slot);
    }
    watcher_.disarm(slot, current.address == address && mode == WatchMode::kWriteOnly);
  }
  // Two thirds of the threads may be idle, but all of them together must not run up a large debt.
  const int64_t hits_each =
      3 * bucket.tokens() / governor_.hit_cost() / std::max(threads.live(), 1U);
  watcher_.arm(slot,
               {.target = plan.target(slot),
                .address = address,
                .mode = mode,
                .length = aligned_length(address, std::max<uint8_t>(plan.target(slot).length, 1))},
               static_cast<uint32_t>(std::clamp(hits_each, kLeastHitsEach, kMostHitsEach)));
}

void PlanDriver::step(bool is_tick) {
  const uint32_t created = threads.created();
  if (std::exchange(threads_seen_, created) != created || is_tick) {
    for (Location& location : locations_) location.by_burst = Level::kEverything;
  }
  // Resume only with enough to arm every thread, and then to watch for a while.
  const int64_t cost_of_arming = int64_t{threads.live()} * 20 * governor_.hit_cost();
  const int64_t resume_at = governor_.initial_burst() + cost_of_arming;
  governor_.plan_upkeep().raise_capacity(2 * resume_at);
  running_ = governor_.plan_upkeep().tokens() > (running_ ? 0 : resume_at);
  plan.refresh();
  if (running_) watcher_.attach_threads();
  for (size_t slot = 0; slot < plan.size(); ++slot) step_location(slot);
}

}  // namespace ptmon::collector
