// One thread's recent lock, wait, thread and heap calls.
//
// - Only its thread appends, and never blocks. Any thread may copy, at any time.
// - It keeps the first events for good, since start-up allocates the objects that live longest, and
//   the latest ones. Sequence numbers show what was lost in between.
// - The clock costs more than a lock, so at a high event rate only every n-th event is timestamped.
// - If a signal handler appends during an append, one of the two events is lost, and nothing else.
#pragma once

#include <atomic>
#include <cstdint>
#include <span>

#include "common/format/dump.h"

namespace ptmon::collector {

class SyncRing {
 public:
  static constexpr uint64_t kCapacity = 1024;

  struct Copy {
    uint64_t first_sequence = 0;
    std::span<const format::SyncEvent> events;
  };

  // Storage is kCapacity events for the latest, then any number for the first.
  void reset(std::span<format::SyncEvent> storage);

  // False when the event is due for a timestamp: call append_timestamped instead.
  [[gnu::always_inline]] bool try_append(uint64_t object, uint64_t site, uint64_t op_and_detail) {
    const uint64_t sequence = count_.load(std::memory_order_relaxed);
    if (sequence >= next_timestamp_.load(std::memory_order_relaxed)) return false;
    latest_[sequence % kCapacity] = {object, site, op_and_detail, 0};
    count_.store(sequence + 1, std::memory_order_release);
    return true;
  }

  void append_timestamped(const format::SyncEvent& event);

  // Appends without changing when the next timestamp is due.
  void append(const format::SyncEvent& event);

  // Timestamps the next event, in case the event rate has fallen. Any thread may call it.
  void timestamp_next() { next_timestamp_.store(0, std::memory_order_relaxed); }

  // One other thread calls this now and then. It gives a time to the events at the end of an idle
  // thread's ring, which no later timestamp bounds.
  void observe();
  // No event before this sequence number is later than the result. It is 0 if that is not known.
  [[nodiscard]] uint64_t observed_by(uint64_t sequence) const {
    return sequence <= observed_count_ ? observed_at_.load() : 0;
  }

  [[nodiscard]] bool has_low_rate() const { return stride_ == 1; }
  [[nodiscard]] bool has_sustained_high_rate() const {
    return stride_ >= 64 && count() > 64 * kCapacity;
  }
  [[nodiscard]] uint64_t count() const { return count_.load(std::memory_order_acquire); }
  [[nodiscard]] uint64_t overwritten() const;

  [[nodiscard]] std::span<const format::SyncEvent> first_events() const;

  // For the ring's own thread. The event must be one of the latest kCapacity.
  [[nodiscard]] const format::SyncEvent& own_event(uint64_t sequence) const {
    return sequence < first_.size() ? first_[sequence] : latest_[sequence % kCapacity];
  }

  // Copies the latest events, from sequence number `from` on. Signal-safe.
  Copy copy_latest(std::span<format::SyncEvent> buffer, uint64_t from = 0) const;

  // Visits the events where they lie, with their sequence numbers, until `visit` returns false. In
  // another thread's ring, the oldest may be overwritten meanwhile.
  template <typename Visit>
  void visit_newest_first(Visit visit) const {
    const uint64_t end = count();
    for (uint64_t sequence = end; sequence-- > 0;) {
      if (sequence >= first_.size() && end - sequence >= kCapacity) sequence = first_.size() - 1;
      if (!visit(sequence < first_.size() ? first_[sequence] : latest_[sequence % kCapacity],
                 sequence))
        return;
    }
  }

 private:
  std::atomic<uint64_t> count_ = 0;
  std::atomic<uint64_t> next_timestamp_ = 0;
  format::SyncEvent* latest_ = nullptr;
  std::span<format::SyncEvent> first_;
  uint64_t paid_until_ = 0;
  uint64_t sustained_until_ = 0;
  uint64_t stride_ = 1;
  std::atomic<uint64_t> observed_count_ = 0;
  std::atomic<uint64_t> observed_at_ = 0;
};

}  // namespace ptmon::collector
