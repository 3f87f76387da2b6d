// Puts perf events on the host's threads. For the helper thread, under `watch_lock`.
//
// Events are per thread and not inherited: an inherited event cannot have a ring, and would make
// every pthread_create slower.
#pragma once

#include <cstdint>

#include "collector/state/perf_logs.h"

namespace ptmon::collector {

class Watcher {
 public:
  // Rings that have hits to read become readable in the epoll set `wakeups`.
  Watcher(WatchLog& log, int wakeups) : log_(log), wakeups_(wakeups) {}
  Watcher(const Watcher&) = delete;
  Watcher& operator=(const Watcher&) = delete;
  ~Watcher() { detach_all(); }

  // Gives each running thread a ring and the armed watchpoints, and lets go of ended threads.
  void attach_threads();
  void detach_all();

  // `watch` gives the address, length, mode and target. Each thread may hit it `hits_each` times.
  void arm(size_t slot, const format::Watch& watch, uint32_t hits_each);
  void disarm(size_t slot, bool cut_short);
  void top_up(size_t slot);

  // 0 stops the timers.
  void set_timer_period(uint64_t period);

  [[nodiscard]] bool has_timers() const { return timer_period_ != 0; }
  WatchLog& log() { return log_; }

 private:
  bool attach(ThreadSlot& thread);
  void detach(WatchedThread& tap);
  bool arm_thread(WatchedThread& tap, size_t slot, const format::Watch& watch);
  void apply_timer(const WatchedThread& tap) const;

  WatchLog& log_;
  int wakeups_;
  size_t most_threads_ = WatchLog::kMostThreads;
  bool lacks_threads_ = false;
  uint64_t timer_period_ = 0;
  std::array<uint32_t, format::kWatchSlots> hits_each_{};
};

}  // namespace ptmon::collector
