#pragma once

#include "collector/watch/governor.h"
#include "collector/watch/watcher.h"

namespace ptmon::collector {

// Keeps the plan's locations armed, as far as the governor allows. A location that runs short of
// budget is first watched for writes only, which are usually the rare half of a race, and then not
// at all until its account has refilled.
class PlanDriver {
 public:
  PlanDriver(Watcher& watcher, Governor& governor) : watcher_(watcher), governor_(governor) {}

  void step();

  // False while the cost of keeping threads armed has used up its account.
  [[nodiscard]] bool is_running() const { return running_; }

 private:
  void step_location(size_t slot);
  std::optional<format::WatchMode> affordable_mode(size_t slot);

  Watcher& watcher_;
  Governor& governor_;
  bool running_ = true;
};

}  // namespace ptmon::collector
