// What the rings say about the block at an address. Signal-safe, for one thread at a time.
#pragma once

#include <cstdint>
#include <span>

#include "collector/state/thread_table.h"

namespace ptmon::collector {

struct UsedAddress {
  uint64_t address = 0;
  uint64_t pointer = 0;  // that it was made from, which is often the start of its block
  // Since when the thread may have had the address. A block that was freed after that is another
  // block now, even if it has been allocated again.
  uint64_t known_since = format::kForever;
  // Since when it has certainly had it. A later allocation shows a free, recorded or not.
  uint64_t used_since = format::kForever;
};

inline constexpr size_t kMostUsedAddresses = 64;

// The index of one that is in freed memory, or else the number of them.
size_t find_freed(const ThreadTable& table, std::span<const UsedAddress> used);

}  // namespace ptmon::collector
