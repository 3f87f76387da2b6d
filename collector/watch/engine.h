#pragma once

#include <optional>

#include "collector/hardware/sampler.h"
#include "collector/hardware/tracer.h"
#include "collector/watch/checkpoint_driver.h"
#include "collector/watch/governor.h"
#include "collector/watch/late_watch.h"
#include "collector/watch/plan_driver.h"
#include "collector/watch/rotation.h"
#include "collector/watch/watcher.h"

namespace ptmon::collector {

// The sources that need perf events: measures what they cost, and runs the plan, the rotation, the
// tracer and the sampler within it. For the helper thread.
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

  // The first perf event of a process takes milliseconds, so a source is otherwise not tried until
  // something needs it.
  void try_every_source();

  // For a dump, which has a use for them even where they have no watchpoints to steer.
  bool may_use_timers();

  // Leaves the helper's time since the last step out of the accounts: an operator asked for it.
  void excuse_time();

  // As of the last time that it was measured.
  [[nodiscard]] uint64_t host_cpu() const { return governor_.host_cpu(); }

  // Whether a new thread should wait for its breakpoints.
  [[nodiscard]] bool arms_new_threads() const;

 private:
  struct Parts {
    Parts(WatchLog& log, int wakeups, Governor& governor, Candidates& candidates);
    Watcher watcher;
    PlanDriver plan;
    LateWatch late_watch;
    Rotation rotation;
  };

  [[nodiscard]] bool keeps_plan_armed() const;
  void keep_checkpoints_armed();
  bool may_open_events();
  bool open_sources();
  void close_sources();
  void step_hardware(bool is_tick);
  void step(bool is_tick);
  void settle_if_due();
  void charge_own_time(Account& account);
  [[nodiscard]] Load load();

  int wakeups_;
  Governor governor_;
  Candidates candidates_;
  Tracer tracer_{governor_.tracing()};
  Sampler sampler_{governor_, candidates_};
  std::optional<Parts> parts_;
  CheckpointDriver checkpoints_;
  bool checkpoints_failed_ = false;
  bool is_forbidden_ = false;
  bool tried_sources_ = false;
  uint64_t settled_at_ = 0;
  uint64_t own_cpu_charged_ = 0;
  uint64_t own_cpu_excused_ = 0;
};

}  // namespace ptmon::collector
