#pragma once

#include <array>
#include <atomic>
#include <cstddef>
#include <span>

namespace ptmon::collector {

// Maps the memory of the thread table's slots, and never unmaps it.
//
// The kernel limits the mappings of a process (vm.max_map_count), and a guard page with the memory
// above it makes two. With two for each thread, the host could start only half as many threads as
// it can natively. So only the first slots have guard pages of their own. Later ones share a
// mapping, in which their signal stacks lie together above one guard page.
class SlotMemory {
 public:
  // A host handler that asks for SA_ONSTACK without having a signal stack runs there too, so it is
  // generous. Only touched pages take memory.
  static constexpr size_t kSignalStackBytes = 256UL * 1024;
  static constexpr size_t kGuardedSlots = 512;

  struct Pages {
    std::span<std::byte> signal_stack;
    std::byte* data = nullptr;  // zeroed; null if there is no memory
  };

  // Call it once for each index. `data_bytes` must be the same for all from kGuardedSlots on.
  Pages map(size_t index, size_t data_bytes);

 private:
  // Together they stay under 2 MB, so that touching one page cannot bring in a huge page.
  static constexpr size_t kSlotsInGroup = 6;

  std::array<std::atomic<std::byte*>, 65536 / kSlotsInGroup> groups_{};
};

}  // namespace ptmon::collector
