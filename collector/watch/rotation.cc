#include "collector/watch/rotation.h"

#include <algorithm>

#include "collector/watch/candidates.h"

namespace ptmon::collector {
namespace {

// Few enough that a hot private address costs little to rule out.
constexpr uint32_t kHitsEach = 12;
// Enough to outlast one thread's burst.
constexpr uint32_t kHitsEachIfShared = 36;
constexpr uint64_t kDwell = 90 * os::kMillisecond;
constexpr uint64_t kLockSelectionInterval = 400 * os::kMillisecond;

// Where switches are frequent a window is short, and a running timer costs more than its samples.
uint64_t timer_period(uint64_t switches_per_second) {
  return switches_per_second > 10'000 ? 500 * os::kMicrosecond : 8 * os::kMillisecond;
}

}  // namespace

bool Rotation::can_afford_a_window(Governor& governor) {
  const int64_t threshold = (150 + int64_t{threads.live()} * 25) * governor.hit_cost();
  governor.rotation().raise_capacity(2 * threshold);
  return governor.rotation().tokens() >= threshold;
}

void Rotation::charge_and_select() {
  WatchLog& log = watcher_.log();
  uint64_t uncharged = log.samples.count - samples_read_;
  for (size_t slot = first_slot_; slot < log.slots.size(); ++slot) {
    uncharged += std::exchange(log.slots[slot].uncharged_hits, 0);
  }
  governor_.rotation().consume(uncharged * governor_.hit_cost());
  for (uint64_t i = std::max(samples_read_, log.samples.oldest()); i < log.samples.count; ++i) {
    select_from_sample(log.samples[i], candidates_);
  }
  samples_read_ = log.samples.count;
}

// A probe shows one instruction's side of a location. A data watch finds its other users.
void Rotation::follow_probes() {
  for (WatchpointLog& slot : std::span(watcher_.log().slots).first(first_slot_)) {
    if (!slot.armed || slot.hits.count == 0) continue;
    if (slot.watches.newest().mode != format::WatchMode::kExecute) continue;
    select_from_probe_hit(slot.hits.newest().hit, candidates_);
  }
}

void Rotation::end_watch(size_t slot) {
  WatchpointLog& log = watcher_.log().slots[slot];
  if (!log.armed) return;
  watcher_.disarm(slot, false);
  if (log.handovers > 0) candidates_.mark_shared(log.watches.newest().address);
  if (log.overrun) candidates_.mark_hot(log.watches.newest().address);
}

void Rotation::move_on(size_t slot) {
  auto& slots = watcher_.log().slots;
  std::array<uintptr_t, format::kWatchSlots> busy{};
  for (size_t i = 0; i < slots.size(); ++i) {
    if (slots[i].armed) busy[i] = slots[i].watches.newest().address;
  }
  end_watch(slot);
  if (const auto next = candidates_.pick(busy)) {
    watcher_.arm(slot, {.target = {}, .address = next->address, .length = next->length},
                 next->is_shared ? kHitsEachIfShared : kHitsEach);
  }
}

void Rotation::step(bool may_watch, bool may_sample, size_t end_slot) {
  charge_and_select();
  running_ = running_ ? governor_.rotation().tokens() > 0 : can_afford_a_window(governor_);
  if (!running_) {
    for (size_t slot = first_slot_; slot < end_slot; ++slot) end_watch(slot);
    return watcher_.set_timer_period(0);
  }

  watcher_.attach_threads();
  watcher_.set_timer_period(may_sample ? timer_period(governor_.switches_per_second()) : 0);
  if (!may_watch) return;
  const uint64_t time = os::now();
  if (time >= next_lock_selection_) {
    select_near_locks(candidates_);
    next_lock_selection_ = time + kLockSelectionInterval;
  }
  follow_probes();
  for (size_t slot = first_slot_; slot < end_slot; ++slot) {
    WatchpointLog& log = watcher_.log().slots[slot];
    if (!log.armed || log.overrun || time > log.watches.newest().begin + kDwell) move_on(slot);
  }
}

}  // namespace ptmon::collector
