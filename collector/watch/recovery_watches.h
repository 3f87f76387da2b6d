// The debug registers that recovery uses. For the helper thread.
#pragma once

#include <vector>

#include "collector/rollback/named_sites.h"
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

// Keeps fix mode's breakpoints on every running thread. An operator has asked for them by name, so
// the governor has no say. A running thread may be reading its pages, so they are unmapped only
// once it has ended. For the helper thread.
class CheckpointDriver {
 public:
  // Returns 0, or the error number of a thread that could not be armed.
  int step();

 private:
  struct Armed {
    ThreadSlot* slot;
    uint32_t thread;
    size_t index;
    uint64_t address;
    std::byte* pages;  // null if it failed
  };

  std::vector<Armed> armed_;
};

}  // namespace ptmon::collector
