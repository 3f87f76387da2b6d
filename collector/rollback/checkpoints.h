// Fix mode: a hardware breakpoint on each thread saves the registers at a re-execution point.
#pragma once

#include <array>
#include <atomic>

#include "collector/state/thread_table.h"
#include "common/os/perf_event.h"
#include "recovery/fix_site.h"

namespace ptmon::collector {

// Each is 0 until its site's module has been loaded and analysed.
inline constinit std::array<std::atomic<uint64_t>, recovery::FixSite::kMost> checkpoint_addresses{};

inline size_t checkpoint_count() {
  return static_cast<size_t>(std::count_if(checkpoint_addresses.begin(), checkpoint_addresses.end(),
                                           [](const auto& address) { return address != 0; }));
}

// For the thread itself. Signal-safe.
inline format::Registers latest_checkpoint(const ThreadSlot& thread, size_t index) {
  const std::byte* pages = thread.checkpoints[index];
  return pages != nullptr ? os::read_checkpoint(pages) : format::Registers();
}

}  // namespace ptmon::collector
