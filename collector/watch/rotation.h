#pragma once

#include "collector/watch/candidates.h"
#include "collector/watch/governor.h"
#include "collector/watch/watcher.h"

namespace ptmon::collector {

// Moves the debug registers that the plan leaves free over addresses that threads may share.
//
// Even an event that never fires slows each context switch. So rotation works in sampling windows:
// it saves up tokens, watches until they are spent, and then takes every event off the threads.
class Rotation {
 public:
  Rotation(Watcher& watcher, Governor& governor, Candidates& candidates, size_t first_slot)
      : watcher_(watcher),
        governor_(governor),
        first_slot_(first_slot),
        candidates_(candidates),
        samples_read_(watcher.log().samples.count) {}

  static bool can_afford_a_window(Governor& governor);
  // It leaves the slots from `end_slot` on to others.
  void step(bool may_watch, bool may_sample, size_t end_slot);

  [[nodiscard]] bool is_running() const { return running_; }

 private:
  void charge_and_select();
  void follow_probes();
  void end_watch(size_t slot);
  void move_on(size_t slot);

  Watcher& watcher_;
  Governor& governor_;
  size_t first_slot_;
  Candidates& candidates_;
  uint64_t samples_read_;
  bool running_ = false;
  uint64_t next_lock_selection_ = 0;
};

}  // namespace ptmon::collector
