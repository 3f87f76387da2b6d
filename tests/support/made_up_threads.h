// A thread table whose slots belong to no real threads.
#pragma once

#include <memory>

#include "collector/state/thread_table.h"

namespace ptmon::testing {

class MadeUpThreads {
 public:
  // A running thread. Unless it is given one, its handle is a function of its number.
  collector::ThreadSlot& start(uintptr_t handle = 0) {
    collector::ThreadSlot& slot = *table_->claim(1);
    slot.tid = 1000 + slot.number;
    table_->set_handle(slot, handle != 0 ? handle : handle_of(slot.number));
    slot.state = collector::ThreadState::kRunning;
    return slot;
  }

  static uintptr_t handle_of(uint32_t number) {
    return 0x7f0000000000 - number * uintptr_t{0x801000};
  }

  collector::ThreadTable& table() { return *table_; }

 private:
  std::unique_ptr<collector::ThreadTable> table_ = std::make_unique<collector::ThreadTable>();
};

}  // namespace ptmon::testing
