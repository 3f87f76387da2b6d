#pragma once

#include <optional>

#include "collector/watch/checkpoint_driver.h"
#include "collector/watch/governor.h"
#include "collector/watch/late_watch.h"
#include "collector/watch/plan_driver.h"
#include "collector/watch/rotation.h"
#include "collector/watch/watcher.h"

namespace ptmon::collector {

// The `watch` and `timer` sources: measures what they cost, and runs the plan and the rotation
// within it. For the helper thread.
class Engine {
 public:
  explicit Engine(int wakeups);
  Engine(const Engine&) = delete;
  Engine& operator=(const Engine&) = delete;
  ~Engine();

  // When hits wait, or a host thread waits to be armed.
  void catch_up();

  // Returns the time until it wants the next tick.
  uint64_t tick();

  // Tries the sources if that has not happened yet. The first perf event of a process takes
  // milliseconds, so it waits until something needs it.
  bool open_sources();

  // Leaves the helper's time since the last step out of the accounts: an operator asked for it.
  void excuse_time();

  // Whether a new thread should wait for its breakpoints.
  [[nodiscard]] bool arms_new_threads() const;

  // Where a running thread is, without a signal.
  static bool sample_position(const ThreadSlot& thread, format::Registers& position);

 private:
  struct Parts {
    Parts(WatchLog& log, int wakeups, Governor& governor);
    Watcher watcher;
    PlanDriver plan;
    LateWatch late_watch;
    Rotation rotation;
  };

  [[nodiscard]] bool keeps_plan_armed() const;
  void keep_checkpoints_armed();
  bool may_open_events();
  void close_sources();
  void step(bool is_tick);
  void charge_own_time(Account& account);
  [[nodiscard]] Load load();

  int wakeups_;
  Governor governor_;
  std::optional<Parts> parts_;
  CheckpointDriver checkpoints_;
  bool checkpoints_failed_ = false;
  unsigned filters_seen_ = 0;
  bool tried_sources_ = false;
  uint64_t own_cpu_charged_ = 0;
  uint64_t own_cpu_excused_ = 0;
};

}  // namespace ptmon::collector
