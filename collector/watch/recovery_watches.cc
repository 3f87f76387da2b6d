#include "collector/watch/recovery_watches.h"

#include <bit>
#include <cerrno>

#include "collector/rollback/reports.h"

namespace ptmon::collector {
namespace {

constexpr uint32_t kHitsEach = 16;

}  // namespace

bool LateWatch::is_wanted() { return !awaited_reads().empty(); }

size_t LateWatch::step(size_t end_slot) {
  const auto awaited = awaited_reads();
  const size_t wanted = std::min(awaited.size(), end_slot - std::min(end_slot, first_slot_));
  for (size_t i = 0; i < std::max(wanted, taken_) && i < end_slot; ++i) {
    const size_t slot = end_slot - 1 - i;
    WatchpointLog& log = watcher_.log().slots[slot];
    if (i >= wanted) {
      watcher_.disarm(slot, false);
    } else if (i >= taken_ || log.watches.newest().address != awaited[i].address) {
      // A debug register covers an aligned power of two.
      const uint64_t length = std::min(std::bit_floor(awaited[i].size),
                                       uint64_t{1} << std::countr_zero(awaited[i].address | 8));
      watcher_.arm(slot,
                   {.target = {},
                    .address = awaited[i].address,
                    .mode = format::WatchMode::kWriteOnly,
                    .length = static_cast<uint8_t>(length)},
                   kHitsEach);
    }
  }
  taken_ = wanted;
  if (is_running()) watcher_.attach_threads();
  return end_slot - taken_;
}

int CheckpointDriver::step() {
  std::erase_if(armed_, [](const Armed& armed) {
    if (armed.slot->runs(armed.thread)) return false;
    std::byte* expected = armed.pages;
    armed.slot->rollback.checkpoints[armed.index].compare_exchange_strong(expected, nullptr);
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
      if (error == 0) thread.rollback.checkpoints[index] = armed.pages;
      armed_.push_back(armed);
    }
  });
  return failure;
}

}  // namespace ptmon::collector
