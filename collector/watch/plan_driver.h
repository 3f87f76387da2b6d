#pragma once

#include "collector/watch/governor.h"
#include "collector/watch/watcher.h"

namespace ptmon::collector {

// Keeps the plan's locations armed, as far as the governor allows. A location that runs short of
// budget is first watched for writes only, which are usually the rare half of a race, and then not
// at all until its bucket has refilled. A long burst by one thread, such as a set-up loop, makes
// no pairs, so it is thinned out in the same way before it can empty the bucket.
class PlanDriver {
 public:
  PlanDriver(Watcher& watcher, Governor& governor) : watcher_(watcher), governor_(governor) {}

  // At a tick or a new thread, a burst may be over.
  void step(bool is_tick);

  // False while the cost of keeping threads armed has used up its bucket.
  [[nodiscard]] bool is_running() const { return running_; }

 private:
  enum class Level { kEverything, kWrites, kNothing };
  struct Location {
    Level by_budget = Level::kEverything;
    Level by_burst = Level::kEverything;
  };

  void step_location(size_t slot);
  Level choose_level(size_t slot);

  Watcher& watcher_;
  Governor& governor_;
  std::array<Location, format::kWatchSlots> locations_;
  uint32_t threads_seen_ = 0;
  bool running_ = true;
};

}  // namespace ptmon::collector
