#pragma once

#include <cstdint>
#include <vector>

#include "collector/state/thread_table.h"

namespace ptmon::collector {

// Finds exact cycles of threads that wait for each other's mutexes, rwlocks or spinlocks, or for
// each other to end. A long wait alone is never a deadlock. For the helper thread.
class LockCycles {
 public:
  static constexpr uint64_t kLeastWait = 40'000'000;

  // Returns a cycle in which each thread waits for the next, or nothing. Threads are read one by
  // one, so a cycle counts only if none of its members has moved since an earlier call.
  std::vector<ThreadSlot*> poll();

  // Its members are not returned again until they move.
  void set_aside(const std::vector<ThreadSlot*>& cycle);

  // Whether the last poll saw a cycle that was too young to judge.
  [[nodiscard]] bool has_suspects() const { return has_suspects_; }

 private:
  struct Waiter {
    ThreadSlot* slot;
    uint32_t number;
    uint64_t waiting;
    uint64_t progress;
    uint64_t since;
    bool stuck;
    bool reported;
    uint32_t owner;  // the thread id in the lock, where it has one
    bool prefers_writers;
  };

  void update_waiters();
  [[nodiscard]] static bool holds(const Waiter& holder, const Waiter& waiter);
  bool extend(std::vector<size_t>& path, std::vector<bool>& visited) const;

  std::vector<Waiter> waiters_;
  bool has_suspects_ = false;
};

}  // namespace ptmon::collector
