#pragma once

#include "lab/protocol/arena.h"

namespace ptmon::lab {

// Keeps the scheduler going where the library cannot see: the running thread may block in a system
// call or spin in code without probes, and a lock may be released by another process.
class Watchdog {
 public:
  Watchdog(Arena& arena, uint64_t now) : arena_(arena), last_change_(now), last_retry_(now) {}

  // Checks on the program. Returns how long the driver may sleep before the next check.
  uint64_t look(uint64_t now);

  // Whether every thread waits for another, and has retried its wait several times in vain.
  [[nodiscard]] bool is_stalled() const { return fruitless_retries_ >= 3; }

 private:
  [[nodiscard]] bool is_stuck(uint32_t thread, uint64_t silence) const;
  void notify_a_parked_thread();

  Arena& arena_;
  uint64_t heartbeats_ = 0;
  uint64_t clock_ = 0;
  uint64_t last_change_;
  uint64_t last_retry_;
  unsigned fruitless_retries_ = 0;
  bool has_seen_blocking_ = false;
};

}  // namespace ptmon::lab
