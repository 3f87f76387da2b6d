// The lock, wait, thread and heap calls of a dump. Reading the clock costs more than recording a
// call, so only some calls have a timestamp. Each of the others gets the interval between the
// timestamps before and after it in its thread's ring.
#pragma once

#include <map>
#include <vector>

#include "common/model/timeline.h"
#include "decoder/dump/dump.h"

namespace ptmon::decoder {

struct Call {
  Interval time;
  ThreadId thread = 0;
  format::SyncOp op{};
  uint64_t object = 0;
  uint64_t detail = 0;
  std::vector<uint64_t> return_addresses;  // the call's own, then any that frame pointers gave
  uint64_t sequence = 0;                   // in its thread's ring
  bool follows_gap = false;
};

inline bool takes_lock(format::SyncOp op) {
  using format::SyncOp;
  return op == SyncOp::kMutexLock || op == SyncOp::kReadLock || op == SyncOp::kWriteLock ||
         op == SyncOp::kSpinLock;
}

inline bool releases_lock(format::SyncOp op) {
  using format::SyncOp;
  return op == SyncOp::kMutexUnlock || op == SyncOp::kRwUnlock || op == SyncOp::kSpinUnlock;
}

struct Block {
  uint64_t address = 0;
  uint64_t size = 0;
  uint64_t site = 0;  // the return address of the allocating call
  uint64_t allocated_at = 0;
  uint64_t freed_at = format::kForever;
  ThreadId thread = 0;
};

class CallLog {
 public:
  struct Loss {
    uint64_t calls = 0;
    uint64_t until = 0;
  };

  explicit CallLog(const Dump& dump);

  // By the ends of their intervals.
  [[nodiscard]] const std::vector<Call>& calls() const { return calls_; }
  // In the order in which the thread made them.
  [[nodiscard]] std::span<const Call* const> calls_of(ThreadId thread) const;
  // From this time on, no call of any thread is missing.
  [[nodiscard]] uint64_t whole_since() const { return whole_since_; }
  [[nodiscard]] uint64_t all_threads_known_since() const { return all_threads_known_since_; }
  [[nodiscard]] Loss loss_of(ThreadId thread) const;

  // The last block to cover the address by then, freed or not.
  [[nodiscard]] const Block* block_at(uint64_t address, uint64_t time) const;

  // In order of allocation.
  [[nodiscard]] std::vector<const Block*> blocks_from(uint64_t site) const;

 private:
  // The blocks that began at one address, in order of allocation.
  struct Reuses {
    struct Entry {
      uint64_t not_before;  // neither this block nor a later one was allocated earlier
      size_t block;
    };
    std::vector<Entry> entries;
    uint64_t largest = 1;
  };
  struct BlockIndex {
    std::map<uint64_t, Reuses> by_address;
    uint64_t largest = 1;
  };

  void add_block(const Call& call);
  void find_block(const BlockIndex& index, uint64_t address, uint64_t time,
                  const Block*& latest) const;
  void add_run(const Dump& dump, const Dump::Thread& thread, const Dump::EventRun& run);
  void replay_heap();

  std::vector<Call> calls_;
  mutable std::map<ThreadId, std::vector<const Call*>> by_thread_;  // filled on first use
  std::vector<Block> blocks_;
  BlockIndex small_blocks_;
  BlockIndex large_blocks_;
  bool is_exact_ = false;  // every call has a time of its own
  std::map<ThreadId, Loss> losses_;
  uint64_t whole_since_ = 0;
  uint64_t all_threads_known_since_ = 0;
};

}  // namespace ptmon::decoder
