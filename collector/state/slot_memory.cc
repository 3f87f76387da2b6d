#include "collector/state/slot_memory.h"

#include "common/os/syscall.h"

namespace ptmon::collector {
namespace {

// Returns the memory above the guard page, or null.
std::byte* map_with_guard(size_t size) {
  std::byte* guard = os::map_pages(os::kPageSize + size);
  if (guard == nullptr) return nullptr;
  os::sys(SYS_mprotect, guard, os::kPageSize, PROT_NONE);
  return guard + os::kPageSize;
}

}  // namespace

SlotMemory::Pages SlotMemory::map(size_t index, size_t data_bytes) {
  if (index < kGuardedSlots) {
    std::byte* stack = map_with_guard(kSignalStackBytes + data_bytes);
    if (stack == nullptr) return {};
    return {{stack, kSignalStackBytes}, stack + kSignalStackBytes};
  }
  const size_t group_index = (index - kGuardedSlots) / kSlotsInGroup;
  if (group_index >= groups_.size()) return {};
  const size_t stride = (data_bytes + os::kPageSize - 1) / os::kPageSize * os::kPageSize;
  std::byte* group = groups_[group_index];
  if (group == nullptr) {
    const size_t size = kSlotsInGroup * (kSignalStackBytes + stride);
    std::byte* fresh = map_with_guard(size);
    if (fresh == nullptr) return {};
    if (groups_[group_index].compare_exchange_strong(group, fresh)) {
      group = fresh;
    } else {
      os::sys(SYS_munmap, fresh - os::kPageSize, os::kPageSize + size);
    }
  }
  const size_t place = (index - kGuardedSlots) % kSlotsInGroup;
  return {{group + place * kSignalStackBytes, kSignalStackBytes},
          group + kSlotsInGroup * kSignalStackBytes + place * stride};
}

}  // namespace ptmon::collector
