#include "collector/state/free_table.h"

#include <algorithm>

#include "common/os/syscall.h"

namespace ptmon::collector {
namespace {

// The time in a tag wraps around after four of these periods. Entries that are older than one
// period are dropped at the start of each, so no entry's time is ever ambiguous.
constexpr uint64_t kSweepPeriod = FreeTable::kTimeUnit << 28;

uint64_t round_down(uint64_t time) { return time - time % FreeTable::kTimeUnit; }

// Both functions take frees that are sorted from the newest to the oldest. A timestamp that is
// later than a free's own was taken after that free, or the free would have been given it.
void bound_by_each_other(std::span<format::PastFree> frees) {
  uint64_t bound = format::kForever;
  for (size_t i = 1; i < frees.size(); ++i) {
    if (frees[i - 1].not_before > frees[i].not_before)
      bound = frees[i - 1].not_before + FreeTable::kTimeUnit;
    frees[i].not_after = std::min(frees[i].not_after, bound);
  }
}

void bound_by_ring(std::span<format::PastFree> frees, const SyncRing& ring) {
  uint64_t bound = format::kForever;
  auto next = frees.begin();
  const auto bound_those_from = [&](uint64_t time) {
    for (; next != frees.end() && next->not_before >= time; ++next)
      next->not_after = std::min(next->not_after, bound);
  };
  ring.visit_newest_first([&](const format::SyncEvent& event, uint64_t) {
    // A running thread may overwrite the oldest events meanwhile, with later times.
    if (const uint64_t time = event.time; time != 0 && time < bound) {
      bound_those_from(round_down(time));
      bound = time;
    }
    return next != frees.end();
  });
  bound_those_from(0);
}

}  // namespace

uint32_t FreeTable::Entry::tag() const {
  uint32_t value = 0;
  std::memcpy(&value, &bytes[kTagOffset], sizeof value);
  return value;
}

uint64_t FreeTable::Entry::address_at(size_t offset) const {
  uint64_t value = 0;
  std::memcpy(&value, &bytes[offset], kSiteOffset);
  return value;
}

uint64_t FreeTable::time_of(uint32_t tag, uint64_t latest_timestamp) {
  const uint64_t latest = latest_timestamp / kTimeUnit;
  const uint64_t age = (latest - (tag >> kFlagBits)) & (UINT32_MAX >> kFlagBits);
  return (latest - age) * kTimeUnit;
}

void FreeTable::drop_older_than(uint64_t time) {
  for (Entry& entry : entries_) {
    // Writing to an empty entry could touch a page for nothing.
    if (entry.tag() != 0 && time_of(entry.tag(), latest_timestamp_) < time) entry = {};
  }
}

void FreeTable::reset() {
  if (latest_timestamp_ != 0) drop_older_than(format::kForever);
  latest_timestamp_ = 0;
  tag_ = 0;
}

void FreeTable::note_timestamp(uint64_t time) {
  const uint64_t previous = latest_timestamp_.load(std::memory_order_relaxed);
  // A signal handler may have taken a later timestamp since this one was read.
  if (time < previous) return;
  if (previous != 0 && time / kSweepPeriod > previous / kSweepPeriod)
    drop_older_than(time - kSweepPeriod);
  latest_timestamp_.store(time, std::memory_order_relaxed);
  std::atomic_signal_fence(std::memory_order_release);
  tag_ = static_cast<uint32_t>(time / kTimeUnit << kFlagBits) | kIsComplete;
}

void FreeTable::Copy::take(const FreeTable& table) {
  for (size_t i = 0; i < kCapacity; ++i) {
    const Entry entry = table.entries_[i];
    const bool is_whole =
        (entry.tag() & kIsComplete) != 0 && index_of(entry.block(), entry.site()) == i;
    entries_[i] = is_whole ? entry : Entry{};
  }
  // These are read last, so that no entry is newer than they are.
  std::atomic_thread_fence(std::memory_order_acquire);
  latest_timestamp_ = table.latest_timestamp_;
  taken_at_ = os::now();
}

void FreeTable::Copy::subtract(const Copy& earlier) {
  for (size_t i = 0; i < kCapacity; ++i) {
    if (entries_[i].bytes == earlier.entries_[i].bytes) entries_[i] = {};
  }
}

std::span<const format::PastFree> FreeTable::Copy::list(
    const SyncRing& ring, std::span<format::PastFree, kCapacity> buffer) const {
  size_t count = 0;
  for (const Entry& entry : entries_) {
    if (entry.tag() == 0) continue;
    const uint64_t time = time_of(entry.tag(), latest_timestamp_);
    const bool is_exact = (entry.tag() & kIsExact) != 0;
    buffer[count++] = {entry.block(), entry.site(), time, is_exact ? time + kTimeUnit : taken_at_};
  }
  const std::span frees = buffer.first(count);
  std::sort(frees.begin(), frees.end(),
            [](const auto& a, const auto& b) { return a.not_before > b.not_before; });
  bound_by_each_other(frees);
  bound_by_ring(frees, ring);
  return frees;
}

}  // namespace ptmon::collector
