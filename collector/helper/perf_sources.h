// Runs the sources that need perf events, on the helper thread. Each step measures what they have
// cost, and then lets each use what the governor allows: the tracer and the sampler of hardware/,
// and the users of the four debug registers. The plan takes registers from the first up, fix mode
// and late watches take them from the last down, and rotation gets those in between.
//
// A source is tried on the helper itself before it is relied on. One that fails turns itself off,
// and says why in `ptmon status`.
#pragma once

#include <optional>

#include "collector/hardware/sampler.h"
#include "collector/hardware/tracer.h"
#include "collector/watch/governor.h"
#include "collector/watch/plan_driver.h"
#include "collector/watch/recovery_watches.h"
#include "collector/watch/rotation.h"
#include "collector/watch/watcher.h"

namespace ptmon::collector {

class PerfSources {
 public:
  explicit PerfSources(int wakeups);
  PerfSources(const PerfSources&) = delete;
  PerfSources& operator=(const PerfSources&) = delete;
  ~PerfSources();

  // Call it when the rings have hits to read, or a host thread waits to be armed.
  void catch_up() { step(false); }

  // Returns the time until it wants the next tick.
  uint64_t tick();

  // Call it as soon as the plan's targets have changed.
  void change_plan();

  // What the plan's watchpoints have cost since the last call.
  uint64_t take_plan_cost();

  // The first perf event of a process takes milliseconds, so a source is otherwise not tried until
  // something needs it.
  void try_every_source();

  // Whether a dump may open timers to find running threads, which needs no watchpoints.
  bool may_use_timers();

  // Charges the helper's time since the last step to no bucket, as when an operator asked for work.
  void exclude_time();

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
  void update_governor_if_due();
  void charge_own_time(TokenBucket& bucket);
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
  uint64_t plan_cost_taken_ = 0;
  uint64_t updated_at_ = 0;
  uint64_t own_cpu_charged_ = 0;
  uint64_t own_cpu_excluded_ = 0;
};

}  // namespace ptmon::collector
