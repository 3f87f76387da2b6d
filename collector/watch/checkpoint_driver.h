#pragma once

#include <vector>

#include "collector/rollback/checkpoints.h"

namespace ptmon::collector {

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
