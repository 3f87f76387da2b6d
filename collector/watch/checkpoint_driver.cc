#include "collector/watch/checkpoint_driver.h"

#include <cerrno>

namespace ptmon::collector {

int CheckpointDriver::step() {
  std::erase_if(armed_, [](const Armed& armed) {
    if (armed.slot->is_running() && armed.slot->number == armed.thread) return false;
    std::byte* expected = armed.pages;
    armed.slot->checkpoints[armed.index].compare_exchange_strong(expected, nullptr);
    if (armed.pages != nullptr) os::close_checkpoint(armed.pages);
    return true;
  });
  int failure = 0;
  threads.for_each([&](ThreadSlot& thread) {
    for (size_t index = 0; thread.is_running() && index < checkpoint_addresses.size(); ++index) {
      Armed armed{&thread, thread.number, index, checkpoint_addresses[index], nullptr};
      const bool is_known = std::any_of(armed_.begin(), armed_.end(), [&](const Armed& old) {
        return old.thread == armed.thread && old.index == index && old.address == armed.address;
      });
      if (armed.address == 0 || is_known) continue;
      const int error = os::open_checkpoint(thread.tid, armed.address, armed.pages);
      if (error != 0 && error != ESRCH) failure = error;
      if (error == 0) thread.checkpoints[index] = armed.pages;
      armed_.push_back(armed);
    }
  });
  return failure;
}

}  // namespace ptmon::collector
