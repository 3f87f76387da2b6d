#include "collector/dump/call_budget.h"

#include <algorithm>
#include <bit>

namespace ptmon::collector {
namespace {

// Half of the budget is shared equally, and half goes to recent events.
constexpr uint64_t kEqualEvents = CallBudget::kMostEvents / 2;
constexpr uint64_t kRecentEvents = CallBudget::kMostEvents - kEqualEvents;
// Threads that run make more recent events while the dump is written.
constexpr uint64_t kReserve = kRecentEvents / 8;
// One call and its callers can take four events.
constexpr uint64_t kLeastLatest = 6;

// Visits the timestamped events that have no gap after them, the newest first, until `visit`
// returns false. It gets the time, and the sequence number.
template <typename Visit>
void visit_timestamps(const SyncRing& ring, Visit visit) {
  const uint64_t count = ring.count();
  ring.visit_newest_first([&](const format::SyncEvent& event, uint64_t sequence) {
    if (sequence + SyncRing::kCapacity < count) return false;
    const uint64_t time = event.time;
    return time == 0 || event.op() == format::SyncOp::kCallers || visit(time, sequence);
  });
}

}  // namespace

// An event without a timestamp counts as being as old as the timestamp before it.
template <typename BinOf>
size_t CallBudget::fill_bins(const ThreadTable& table, uint64_t now, uint64_t& room, BinOf bin_of) {
  bins_.fill(0);
  table.for_each([&](const ThreadSlot& thread) {
    uint64_t counted_from = thread.ring.count();
    counted_from -= std::min(counted_from, latest_for_each_);
    visit_timestamps(thread.ring, [&](uint64_t time, uint64_t sequence) {
      const size_t bin = bin_of(now - std::min(time, now));
      if (bin >= bins_.size()) return false;
      if (sequence < counted_from)
        bins_[bin] += static_cast<uint32_t>(std::exchange(counted_from, sequence) - sequence);
      return true;
    });
  });
  size_t bin = 0;
  for (; bin < bins_.size() && bins_[bin] <= room; ++bin) room -= bins_[bin];
  return bin;
}

void CallBudget::start(const ThreadTable& table, uint64_t now) {
  uint64_t thread_count = 0;
  wanted_ = recent_since_ = 0;
  table.for_each([&](const ThreadSlot& thread) {
    ++thread_count;
    wanted_ += thread.ring.count() - thread.ring.overwritten();
  });
  if (!is_exceeded()) return;

  const uint64_t share = kEqualEvents / thread_count;
  first_for_each_ = std::clamp<uint64_t>(share / 4, 1, 64);
  latest_for_each_ = std::max(share - std::min(share, first_for_each_), kLeastLatest);
  recent_left_ = kRecentEvents;

  // First the power of two of the greatest age that fits, and then the age itself.
  uint64_t room = kRecentEvents - kReserve;
  const size_t width =
      fill_bins(table, now, room, [](uint64_t age) { return std::bit_width(age); });
  if (width == bins_.size()) return;
  const uint64_t least_age = width == 0 ? 0 : uint64_t{1} << (width - 1);
  const uint64_t step = std::max<uint64_t>(least_age / bins_.size(), 1);
  room = kRecentEvents - kReserve;
  const size_t steps = fill_bins(
      table, now, room, [&](uint64_t age) { return (age - std::min(age, least_age)) / step; });
  recent_since_ = now - std::min(now, least_age + steps * step) + 1;
}

CallBudget::Cut CallBudget::cut_for(const SyncRing& ring) {
  const uint64_t count = ring.count();
  if (!is_exceeded() || count <= first_for_each_ + latest_for_each_) return {};
  const uint64_t equal_from = count - latest_for_each_;
  uint64_t recent_from = equal_from;
  visit_timestamps(ring, [&](uint64_t time, uint64_t sequence) {
    if (time >= recent_since_) recent_from = std::min(recent_from, sequence);
    return time >= recent_since_;
  });
  const uint64_t recent = std::min(equal_from - recent_from, recent_left_);
  recent_left_ -= recent;
  return {std::min(first_for_each_, equal_from - recent), equal_from - recent};
}

}  // namespace ptmon::collector
