#include "collector/state/sync_ring.h"

#include <algorithm>

#include "common/os/syscall.h"

namespace ptmon::collector {
namespace {

// Two token buckets limit the rate of timestamps. One costs about 30 ns, so the first bucket keeps
// them under 0.1% of the thread's time.
constexpr uint64_t kInterval = 50 * os::kMicrosecond;
constexpr uint64_t kBurst = 256 * kInterval;
// The second is for a sustained load, whose system calls leave the caches cold and the clock slow.
constexpr uint64_t kSustainedInterval = 10 * kInterval;
constexpr uint64_t kSustainedBurst = 8192 * kSustainedInterval;
constexpr uint64_t kLongestStride = SyncRing::kCapacity / 2;

}  // namespace

void SyncRing::reset(std::span<format::SyncEvent> storage) {
  count_ = 0;
  next_timestamp_ = 0;
  observed_count_ = 0;
  latest_ = storage.data();
  first_ = storage.subspan(kCapacity);
  paid_until_ = sustained_until_ = 0;
  stride_ = 1;
}

void SyncRing::append(const format::SyncEvent& event) {
  const uint64_t sequence = count_.load(std::memory_order_relaxed);
  if (sequence < first_.size()) {
    first_[sequence] = event;
  } else {
    latest_[sequence % kCapacity] = event;
  }
  count_.store(sequence + 1, std::memory_order_release);
}

void SyncRing::append_timestamped(const format::SyncEvent& event) {
  append(event);
  if (count() <= first_.size()) return;

  const uint64_t time = event.time;
  const uint64_t credit = time > paid_until_ ? time - paid_until_ : 0;
  if (credit >= kBurst / 2) {
    stride_ = 1;
  } else if (credit > 0) {
    stride_ = std::max<uint64_t>(stride_ / 2, 1);
  } else {
    stride_ = std::min(stride_ * 2, kLongestStride);
  }
  sustained_until_ =
      std::clamp(sustained_until_, time, time + kSustainedBurst) + kSustainedInterval;
  const bool is_sustained = sustained_until_ > time + kSustainedBurst - kBurst;
  paid_until_ = time - std::min(credit, kBurst) + (is_sustained ? kSustainedInterval : kInterval);
  next_timestamp_.store(count() + stride_ - 1, std::memory_order_relaxed);
}

void SyncRing::observe() {
  const uint64_t total = count();
  if (total == observed_count_.load(std::memory_order_relaxed)) return;
  observed_at_.store(os::now(), std::memory_order_relaxed);
  observed_count_.store(total, std::memory_order_release);
}

uint64_t SyncRing::overwritten() const {
  const uint64_t total = count();
  return total - std::min<uint64_t>(total, first_.size() + kCapacity);
}

std::span<const format::SyncEvent> SyncRing::first_events() const {
  return first_.first(std::min<uint64_t>(count(), first_.size()));
}

SyncRing::Copy SyncRing::copy_latest(std::span<format::SyncEvent> buffer, uint64_t from) const {
  const uint64_t end = count();
  const uint64_t wanted = std::min<uint64_t>({end, buffer.size(), kCapacity});
  const uint64_t begin = std::min(end, std::max(end - wanted, from));
  for (uint64_t sequence = begin; sequence < end; ++sequence) {
    buffer[sequence - begin] =
        sequence < first_.size() ? first_[sequence] : latest_[sequence % kCapacity];
  }
  // Drop what the thread overwrote meanwhile, or is overwriting now.
  std::atomic_thread_fence(std::memory_order_acquire);
  const uint64_t next = count() + 1;
  const uint64_t intact = std::clamp(next - std::min(next, kCapacity), begin, end);
  return {intact, buffer.subspan(intact - begin, end - intact)};
}

}  // namespace ptmon::collector
