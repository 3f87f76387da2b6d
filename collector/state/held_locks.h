// The locks that a thread holds, and the blocks that it has just allocated. The hooks keep no such
// lists, which would cost every call something. A probe instead reads the events that its thread's
// sync ring has gained since the last probe. A lock that was taken more than a ring's length before
// a thread's next probe is therefore missed.
//
// A probe in a signal handler may interrupt another. That can spoil the lists, but no index.
#pragma once

#include <algorithm>
#include <array>

#include "collector/state/sync_ring.h"

namespace ptmon::collector {

class HeldLocks {
 public:
  struct Lock {
    uintptr_t address;
    uintptr_t site;
    uint32_t taken_at;  // the event's sequence number
    bool is_shared;
  };

  void reset() {
    seen_ = 0;
    count_ = blocks_used_ = 0;
  }

  [[gnu::always_inline]] void catch_up(const SyncRing& ring) {
    const uint64_t end = ring.count();
    if (end - seen_ >= SyncRing::kCapacity) {
      seen_ = end - std::min(end, SyncRing::kCapacity - 1);
      count_ = blocks_used_ = 0;
    }
    for (uint64_t sequence = seen_; sequence < end; ++sequence)
      apply(ring.own_event(sequence), sequence);
    seen_ = end;
  }

  // Outermost first.
  [[nodiscard]] std::span<const Lock> locks() const {
    return {locks_.data(), std::min(size_t{count_}, kMostLocks)};
  }
  [[nodiscard]] uint32_t syncs() const { return syncs_; }

  // Whether the thread has allocated that memory, and has handed nothing on by a call since.
  [[nodiscard]] bool is_fresh(uintptr_t address) const {
    for (size_t i = 0, used = std::min(size_t{blocks_used_}, kMostBlocks); i < used; ++i) {
      if (address - blocks_[i].address < blocks_[i].size) return true;
    }
    return false;
  }

 private:
  static constexpr size_t kMostLocks = 8;
  static constexpr size_t kMostBlocks = 4;

  struct Block {
    uintptr_t address;
    uint64_t size;
  };

  [[gnu::always_inline]] void apply(const format::SyncEvent& event, uint64_t sequence) {
    using enum format::SyncOp;
    switch (event.op()) {
      case kAlloc: blocks_[blocks_used_++ % kMostBlocks] = {event.object, event.detail()}; return;
      case kFree:
      case kCallers:
      case kFailed: return;
      case kMutexLock:
      case kReadLock:
      case kWriteLock:
      case kSpinLock: take(event.object, event, sequence); break;
      case kCondWake: take(event.detail(), event, sequence); break;
      case kMutexUnlock:
      case kRwUnlock:
      case kSpinUnlock: release(event.object); break;
      case kCondWait: release(event.detail()); break;
      default: blocks_used_ = 0;
    }
    ++syncs_;
  }

  void take(uintptr_t lock, const format::SyncEvent& event, uint64_t sequence) {
    const uint32_t count = count_;
    if (count >= kMostLocks) return;
    locks_[count] = {lock, event.site, static_cast<uint32_t>(sequence),
                     event.op() == format::SyncOp::kReadLock};
    count_ = count + 1;
  }

  // The last lock takes the place of the released one, which is nearly always the last itself.
  void release(uintptr_t lock) {
    blocks_used_ = 0;
    const size_t count = locks().size();
    for (size_t i = count; i-- > 0;) {
      if (locks_[i].address != lock) continue;
      locks_[i] = locks_[count - 1];
      count_ = static_cast<uint32_t>(count - 1);
      return;
    }
  }

  uint64_t seen_;
  uint32_t count_;
  uint32_t blocks_used_;
  uint32_t syncs_;
  std::array<Lock, kMostLocks> locks_;
  std::array<Block, kMostBlocks> blocks_;
};

}  // namespace ptmon::collector
