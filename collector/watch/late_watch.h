#pragma once

#include "collector/watch/watcher.h"

namespace ptmon::collector {

// While a rolled-back thread waits, watches the locations that fed its failure. It borrows debug
// registers from rotation, from the last one down. A few hits for each failure cost next to
// nothing.
class LateWatch {
 public:
  LateWatch(Watcher& watcher, size_t first_slot) : watcher_(watcher), first_slot_(first_slot) {}

  static bool is_wanted();

  // Uses slots below `end_slot`, and returns the first that it has taken.
  size_t step(size_t end_slot);

  [[nodiscard]] bool is_running() const { return taken_ > 0; }

 private:
  Watcher& watcher_;
  size_t first_slot_;
  size_t taken_ = 0;
};

}  // namespace ptmon::collector
