// Finds exact cycles of threads that wait for each other's mutexes, rwlocks or spinlocks, or for
// each other to end. A long wait alone is never a deadlock. For the helper thread.
//
// A thread takes locks only while it runs, so a cycle closes when its last member begins to wait.
// The search of the wait-for graph therefore starts only from new waits, and a thread that goes on
// waiting costs a poll no more than one look at its slot. Edges are found as the search needs them:
// each lock is read once in a poll, and each waiter's ring once in a wait. So a poll is linear in
// the number of threads, however many of them share a lock.
#pragma once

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

  // Totals of the work that is dear.
  struct Work {
    uint64_t locks_read = 0;
    uint64_t rings_read = 0;
    uint64_t edges_followed = 0;
  };

  explicit LockCycles(const ThreadTable& table) : table_(table) {}

  // Returns a cycle in which each thread waits for the next, or nothing. Threads are read one by
  // one, so a cycle counts only if none of its members has moved since an earlier call.
  std::vector<ThreadSlot*> poll(uint64_t time, Effort effort);

  // Its members are not returned again until they move.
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

}  // namespace ptmon::collector
