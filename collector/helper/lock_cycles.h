// Finds exact cycles of threads that wait for each other's mutexes, rwlocks or spinlocks, or for
// each other to end. A long wait alone is never a deadlock. For the helper thread.
//
// A thread takes locks only while it runs, so a cycle closes when its last member begins to wait.
// The search of the wait-for graph therefore starts only from new waits, and a thread that goes on
// waiting costs a poll no more than one look at its slot. Edges are found as the search needs them:
// each lock is read once in a poll, and each waiter's ring once in a wait. So a poll is linear in
// the number of threads, however many of them share a lock.
#pragma once

#include <algorithm>
#include <cstdint>
#include <span>
#include <unordered_map>
#include <vector>

#include "collector/state/thread_table.h"

namespace ptmon::collector {

class LockCycles {
 public:
  static constexpr uint64_t kLeastWait = 40'000'000;
  // Some programs use a mutex as a semaphore: one thread locks it twice, and another unlocks it. So
  // a thread that waits for itself gets longer.
  static constexpr uint64_t kSelfWaitLimit = 10'000'000'000;

  enum class Effort {
    // Where many waits are new, as at a contended lock, it searches only from those that last.
    kLeast,
    // It searches from every new wait, and now and then from a few old ones. That finds the cycles
    // whose closing it could not see, as when the rings are off.
    kUsual,
    kEveryWait,
  };

  // Counts of the expensive operations, which the tests bound.
  struct Work {
    uint64_t locks_read = 0;
    uint64_t rings_read = 0;
    uint64_t edges_followed = 0;
  };

  explicit LockCycles(const ThreadTable& table) : table_(table) {}

  // Returns a cycle in which each thread waits for the next, or nothing. Threads are read one by
  // one, so a cycle counts only if none of its members has moved since an earlier call.
  std::vector<ThreadSlot*> poll(uint64_t time, Effort effort);

  // The members of this cycle are not returned by poll again until they move.
  void set_aside(const std::vector<ThreadSlot*>& cycle);

  // Whether the last poll saw a cycle that was too young to judge, or left some waits to the next.
  [[nodiscard]] bool has_suspects() const { return has_suspects_; }
  [[nodiscard]] const Work& work() const { return work_; }

 private:
  enum class Mark : uint8_t { kUnvisited, kOnPath, kVisited };

  struct Waiter {
    ThreadSlot* slot = nullptr;
    uint32_t number = 0;
    uint64_t waiting = 0;
    uint64_t progress = 0;
    uint64_t since = 0;
    uint64_t search_at = 0;  // when a search is next to start from it
    uint64_t seen_in_poll = 0;
    bool is_stuck = false;
    bool is_reported = false;
    bool has_read_ring = false;
    Mark mark = Mark::kUnvisited;
    // The waits that its read locks and spinlocks block, for which glibc records no owner.
    std::vector<uint64_t> blocked_waits = {};
  };

  // Waiters, sorted by a key when they are first looked up.
  class Index {
   public:
    struct Entry {
      uint64_t key;
      Waiter* waiter;
    };

    template <typename AddEntries>
    std::span<const Entry> find(uint64_t key, const std::vector<Waiter*>& waiters, AddEntries add);
    void clear() { is_built_ = false; }

   private:
    std::vector<Entry> entries_;
    bool is_built_ = false;
  };
  using Blockers = std::span<const Index::Entry>;

  size_t update_waiters(uint64_t time);
  void begin_search(bool with_new_waits);
  void revive_old_waits(uint64_t time);
  void read_ring(Waiter& waiter);
  Blockers find_blockers(uint64_t waiting);
  Blockers& blockers_of(const Waiter& waiter);
  std::vector<Waiter*> search_from(Waiter& start, uint64_t time);

  const ThreadTable& table_;
  std::vector<Waiter> by_slot_;
  std::vector<Waiter*> waiters_;  // those of the latest poll
  uint64_t polls_ = 0;
  uint64_t next_revival_ = 0;
  size_t revived_ = 0;
  bool has_suspects_ = false;
  Work work_;

  // These are of one poll.
  std::vector<Waiter*> graph_;
  std::vector<Waiter*> self_waiters_;
  Index by_tid_;
  Index by_handle_;
  Index by_wait_;
  Index by_blocked_wait_;
  std::unordered_map<uint64_t, Blockers> blockers_;  // by wait, without those already visited
};

// A token bucket for the CPU time of the search for deadlocks. Amounts are nanoseconds.
//
// It is refilled by a quarter of the monitor's budget. A deadlocked process uses no CPU time, and
// PTMON_BUDGET=0 leaves the search on, so the passing of time refills it too.
class SearchBudget {
 public:
  // Enough to read the rings of 10,000 threads that begin to wait at once, with room to spare.
  static constexpr int64_t kInitialBurst = 200'000'000;
  // Of wall time: 0.1% of one core.
  static constexpr uint64_t kLeastRatePpm = 1000;

  explicit SearchBudget(uint32_t budget_ppm) : budget_ppm_(budget_ppm) {}

  // Both are totals. The first call only notes them.
  void refill(uint64_t wall_time, uint64_t host_cpu) {
    if (wall_time_ != 0) {
      const uint64_t cpu = host_cpu - std::min(host_cpu, host_cpu_);
      const uint64_t added =
          (wall_time - wall_time_) / 1000 * kLeastRatePpm / 1000 + cpu / 1000 * budget_ppm_ / 4000;
      tokens_ = std::min(tokens_ + static_cast<int64_t>(added), kInitialBurst);
    }
    wall_time_ = wall_time;
    host_cpu_ = host_cpu;
  }
  void consume(uint64_t cost) { tokens_ -= static_cast<int64_t>(cost); }

  [[nodiscard]] bool is_empty() const { return tokens_ <= 0; }
  // Work that only speeds up a finding must leave most of the burst for the work that makes one.
  [[nodiscard]] bool is_nearly_full() const {
    return tokens_ >= kInitialBurst - kInitialBurst / 40;
  }

 private:
  uint32_t budget_ppm_;
  int64_t tokens_ = kInitialBurst;
  uint64_t wall_time_ = 0;
  uint64_t host_cpu_ = 0;
};

}  // namespace ptmon::collector
