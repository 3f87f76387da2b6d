#include "collector/state/thread_table.h"

#include <new>

#include "common/os/syscall.h"

namespace ptmon::collector {
namespace {

constexpr size_t kEndedThreadsKept = 32;

// A host handler that asks for SA_ONSTACK without having a signal stack runs here too, so be
// generous. Only touched pages take memory.
constexpr size_t kSignalStackBytes = 256UL * 1024;

// Early threads do most of a service's set-up.
size_t first_events_kept(size_t slot_index) {
  if (slot_index == 0) return 4096;
  return slot_index < 32 ? 512 : 64;
}

}  // namespace

ThreadSlot* ThreadTable::allocate() {
  if (used_ >= kMostThreads) return nullptr;
  const size_t index = used_++;
  if (index >= kMostThreads) return nullptr;
  const size_t events = SyncRing::kCapacity + first_events_kept(index);
  constexpr size_t kSlotBytes = 2048 + sizeof(FreeTable) / 64 * 64;
  static_assert(sizeof(ThreadSlot) <= kSlotBytes);
  std::byte* guard = os::map_pages(os::kPageSize + kSignalStackBytes + kSlotBytes +
                                   events * sizeof(format::SyncEvent));
  if (guard == nullptr) return nullptr;
  os::sys(SYS_mprotect, guard, os::kPageSize, PROT_NONE);
  std::byte* stack = guard + os::kPageSize;
  auto* slot = new (stack + kSignalStackBytes) ThreadSlot;
  slot->signal_stack = {stack, kSignalStackBytes};
  slot->ring_storage = {
      reinterpret_cast<format::SyncEvent*>(stack + kSignalStackBytes + kSlotBytes), events};
  slot->state = ThreadState::kStarting;
  slots_[index].store(slot, std::memory_order_release);
  return slot;
}

ThreadSlot* ThreadTable::reuse() {
  if (used() <= live_ + kEndedThreadsKept && used() < kMostThreads) return nullptr;
  // Another creator may take the chosen slot first.
  for (int attempt = 0; attempt < 4; ++attempt) {
    ThreadSlot* oldest = nullptr;
    for (size_t i = 0, size = used(); i < size; ++i) {
      ThreadSlot* slot = slots_[i].load(std::memory_order_acquire);
      if (slot == nullptr || slot->state == ThreadState::kStarting || slot->is_running()) continue;
      if (oldest == nullptr || slot->ended_at < oldest->ended_at) oldest = slot;
    }
    if (oldest == nullptr) return nullptr;
    for (ThreadState idle : {ThreadState::kEnded, ThreadState::kFree}) {
      if (oldest->state.compare_exchange_strong(idle, ThreadState::kStarting)) {
        if (idle == ThreadState::kEnded) ++forgotten_;
        retired_events_ += oldest->ring.count();
        return oldest;
      }
    }
  }
  return nullptr;
}

uint32_t ThreadTable::next_ordinal(uintptr_t routine) {
  for (RoutineCount& entry : routines_) {
    uintptr_t owner = 0;
    if (entry.routine.compare_exchange_strong(owner, routine) || owner == routine) {
      return entry.count++;
    }
  }
  return 0;
}

ThreadSlot* ThreadTable::claim(uintptr_t start_routine) {
  ThreadSlot* slot = reuse();
  if (slot == nullptr) slot = allocate();
  if (slot == nullptr) {
    ++untracked_;
    return nullptr;
  }
  ++live_;
  slot->number = ++last_number_;
  slot->ring.reset(slot->ring_storage);
  slot->frees.reset();
  slot->blocking.reset();
  slot->argument_size = 0;
  slot->waiting = 0;
  slot->handle = 0;
  slot->start_routine = start_routine;
  slot->routine_ordinal = start_routine == 0 ? 0 : next_ordinal(start_routine);
  slot->ended_at = 0;
  slot->inherited_signals = {};
  slot->destructor_rounds = 0;
  slot->handled_fault = 0;
  slot->stop = StopState::kNone;
  slot->undecided_until = 0;
  for (auto& checkpoint : slot->checkpoints) checkpoint = nullptr;
  slot->aborting = false;
  slot->reading_clock = false;
  return slot;
}

uint32_t ThreadTable::mark_ended(ThreadSlot& slot) {
  slot.waiting = 0;
  slot.ended_at = os::now();
  slot.state = ThreadState::kEnded;
  return --live_;
}

uint32_t ThreadTable::abandon(ThreadSlot& slot) {
  slot.handle = 0;
  slot.ended_at = 0;
  slot.state = ThreadState::kFree;
  return --live_;
}

void ThreadTable::keep_only(ThreadSlot* survivor) {
  for (size_t i = 0, size = used(); i < size; ++i) {
    ThreadSlot* slot = slots_[i];
    if (slot != nullptr && slot != survivor) abandon(*slot);
  }
  for (RoutineCount& entry : routines_) entry.count = 0;
  live_ = last_number_ = survivor != nullptr ? 1 : 0;
  untracked_ = forgotten_ = 0;
  if (survivor == nullptr) return;
  survivor->number = survivor->argument_copy.thread = 1;
  survivor->tid = os::thread_id();
}

uint32_t ThreadTable::number_of(uintptr_t handle) const {
  uint32_t newest = 0;
  for (size_t i = 0, size = used(); i < size; ++i) {
    const ThreadSlot* slot = slots_[i].load(std::memory_order_acquire);
    if (slot != nullptr && slot->handle == handle) newest = std::max(newest, slot->number.load());
  }
  return newest;
}

uint64_t ThreadTable::sync_events() const {
  uint64_t total = retired_events_;
  for_each([&](const ThreadSlot& slot) { total += slot.ring.count(); });
  return total;
}

}  // namespace ptmon::collector
