// The blocks that one thread has freed, kept for longer than its sync ring can keep them.
//
// A ring holds about a millisecond of a busy thread, and another thread may be preempted for longer
// than that while it holds a stale pointer. Most of the ring is repetition, though: locks, and a
// hot site that frees the same few blocks again and again. This is a direct-mapped cache whose key
// is the block and the call site, so repetition takes no room, and a later free of the same block
// from another site does not hide an earlier one.
//
// - Only its thread adds, and never blocks. Any thread may copy, at any time.
// - An entry stays until one with the same hash replaces it. Half are gone after about 700 frees
//   that differ in block or site. None is dropped for its age before 18 minutes have passed.
// - An entry holds the time of the thread's latest timestamp, since reading the clock is too slow.
// - A copy leaves out an entry that was only partly written.
#pragma once

#include <array>
#include <atomic>
#include <cstdint>
#include <cstring>
#include <span>

#include "collector/state/sync_ring.h"
#include "common/format/dump.h"

namespace ptmon::collector {

class FreeTable {
  // Addresses have 48 bits, so that an entry takes 16 bytes.
  struct alignas(16) Entry {
    static constexpr size_t kSiteOffset = 6;
    static constexpr size_t kTagOffset = 12;

    std::array<std::byte, 16> bytes;

    [[nodiscard]] uint64_t block() const { return address_at(0); }
    [[nodiscard]] uint64_t site() const { return address_at(kSiteOffset); }
    [[nodiscard]] uint32_t tag() const;
    [[nodiscard]] uint64_t address_at(size_t offset) const;
  };

 public:
  static constexpr unsigned kIndexBits = 10;
  static constexpr size_t kCapacity = size_t{1} << kIndexBits;
  // Times are rounded outwards to a multiple of this many nanoseconds.
  static constexpr uint64_t kTimeUnit = 4096;

  // A table as it was at one moment. Signal-safe, and too large for a stack.
  class Copy {
   public:
    // The thread may be running meanwhile.
    void take(const FreeTable& table);
    // Drops the entries that an earlier copy of the same table has too.
    void subtract(const Copy& earlier);
    // Fills the start of `buffer`. The timestamps in the thread's `ring` tighten the upper bounds.
    std::span<const format::PastFree> list(const SyncRing& ring,
                                           std::span<format::PastFree, kCapacity> buffer) const;

   private:
    std::array<Entry, kCapacity> entries_{};
    uint64_t latest_timestamp_ = 0;
    uint64_t taken_at_ = 0;
  };

  // A table must be constructed in zeroed memory. That leaves its pages untouched until it is used.
  // This empties it for another thread.
  void reset();

  // Call this with each of the thread's timestamps.
  void note_timestamp(uint64_t time);
  // The time of the latest one, or 0.
  [[nodiscard]] uint64_t latest_timestamp() const { return latest_timestamp_; }

  // For a free that came after the latest timestamp.
  [[gnu::always_inline]] void add(uint64_t block, uint64_t site) { store(block, site, tag_); }
  // For the free that the latest timestamp was taken for.
  void add_timestamped(uint64_t block, uint64_t site) { store(block, site, tag_ | kIsExact); }

 private:
  // A tag is these flags, and above them the low bits of a time in kTimeUnits.
  static constexpr uint32_t kIsComplete = 1;
  static constexpr uint32_t kIsExact = 2;
  static constexpr unsigned kFlagBits = 2;

  // Fibonacci hashing, which keeps neighbouring blocks and neighbouring sites apart.
  static size_t index_of(uint64_t block, uint64_t site) {
    return static_cast<uint32_t>(block + site) * 0x9e3779b1U >> (32 - kIndexBits);
  }
  static uint64_t time_of(uint32_t tag, uint64_t latest_timestamp);

  // Each store spills two zero bytes into the next field. That needs no shifts or masks, and it
  // marks the entry as incomplete: first by a site that does not match the index, then by the tag.
  [[gnu::always_inline]] void store(uint64_t block, uint64_t site, uint32_t tag) {
    std::byte* bytes = entries_[index_of(block, site)].bytes.data();
    std::memcpy(bytes, &block, sizeof block);
    std::atomic_signal_fence(std::memory_order_release);
    std::memcpy(bytes + Entry::kSiteOffset, &site, sizeof site);
    std::atomic_signal_fence(std::memory_order_release);
    std::memcpy(bytes + Entry::kTagOffset, &tag, sizeof tag);
  }
  void drop_older_than(uint64_t time);

  uint32_t tag_ = 0;
  std::atomic<uint64_t> latest_timestamp_ = 0;
  std::array<Entry, kCapacity> entries_;
};

}  // namespace ptmon::collector
