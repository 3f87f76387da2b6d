#include "collector/state/sync_ring.h"

#include <algorithm>

#include "common/os/syscall.h"

namespace ptmon::collector {
namespace {

// A stamp costs about 30 ns, so this rate stays under 0.1% of the thread's time.
constexpr uint64_t kStampInterval = 50 * os::kMicrosecond;
constexpr uint64_t kStampBurst = 256 * kStampInterval;
// In a server it costs ten times as much, since each system call leaves the caches cold.
constexpr uint64_t kLastingInterval = 10 * kStampInterval;
constexpr uint64_t kLastingBurst = 8192 * kLastingInterval;
constexpr uint64_t kLongestStride = SyncRing::kCapacity / 2;

}  // namespace

void SyncRing::reset(std::span<format::SyncEvent> storage) {
  count_ = 0;
  next_stamp_ = 0;
  observed_count_ = 0;
  latest_ = storage.data();
  first_ = storage.subspan(kCapacity);
  stamps_paid_until_ = lasting_debt_until_ = 0;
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

void SyncRing::append_stamped(const format::SyncEvent& event) {
  append(event);
  if (count() <= first_.size()) return;

  const uint64_t time = event.time;
  const uint64_t credit = time > stamps_paid_until_ ? time - stamps_paid_until_ : 0;
  if (credit >= kStampBurst / 2) {
    stride_ = 1;
  } else if (credit > 0) {
    stride_ = std::max<uint64_t>(stride_ / 2, 1);
  } else {
    stride_ = std::min(stride_ * 2, kLongestStride);
  }
  lasting_debt_until_ =
      std::clamp(lasting_debt_until_, time, time + kLastingBurst) + kLastingInterval;
  const bool has_lasted = lasting_debt_until_ > time + kLastingBurst - kStampBurst;
  stamps_paid_until_ =
      time - std::min(credit, kStampBurst) + (has_lasted ? kLastingInterval : kStampInterval);
  next_stamp_.store(count() + stride_ - 1, std::memory_order_relaxed);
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
