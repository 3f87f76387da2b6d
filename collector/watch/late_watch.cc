#include "collector/watch/late_watch.h"

#include <bit>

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
    SlotLog& log = watcher_.log().slots[slot];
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

}  // namespace ptmon::collector
