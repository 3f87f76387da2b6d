#include "collector/state/thread_table.h"

#include <new>
#include <utility>

#include "collector/host/per_run.h"
#include "common/os/syscall.h"

namespace ptmon::collector {
namespace {

constexpr size_t kEndedThreadsKept = 32;

// A creator that waits longer for another one takes a new slot instead.
constexpr uint64_t kLongestQueueWait = 2 * os::kMillisecond;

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
  const SlotMemory::Pages pages =
      memory_.map(index, kSlotBytes + events * sizeof(format::SyncEvent));
  if (pages.data == nullptr) return nullptr;
  auto* slot = new (pages.data) ThreadSlot;
  slot->signal_stack = pages.signal_stack;
  slot->ring_storage = {reinterpret_cast<format::SyncEvent*>(pages.data + kSlotBytes), events};
  slot->index = static_cast<uint32_t>(index);
  slot->state = ThreadState::kStarting;
  slots_[index].store(slot, std::memory_order_release);
  return slot;
}

ThreadSlot* ThreadTable::reuse() {
  const auto has_spare = [&] {
    return unused_.count > (used() < kMostThreads ? kEndedThreadsKept : 0);
  };
  if (!has_spare()) return nullptr;
  const ShortLock::Guard guard(unused_.queue_lock, kLongestQueueWait);
  if (!guard || !has_spare()) return nullptr;
  if (unused_.queue == nullptr) {
    // They come newest first, so this reverses them.
    for (ThreadSlot* slot = unused_.released.exchange(nullptr); slot != nullptr;)
      slot = std::exchange(slot->next_unused, std::exchange(unused_.queue, slot));
  }
  ThreadSlot* oldest = unused_.queue;
  if (oldest == nullptr) return nullptr;
  unused_.queue = oldest->next_unused;
  --unused_.count;
  if (oldest->state.exchange(ThreadState::kStarting) == ThreadState::kEnded) ++counts_.forgotten;
  forget_handle(*oldest);
  return oldest;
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
    ++counts_.untracked;
    return nullptr;
  }
  ++counts_.live;
  slot->number = ++counts_.last_number;
  slot->ring.reset(slot->ring_storage);
  slot->frees.reset();
  slot->blocking.reset();
  renew(slot->call, slot->life, slot->crash, slot->stop, slot->rollback);
  slot->life.start_routine = start_routine;
  slot->life.routine_ordinal = start_routine == 0 ? 0 : next_ordinal(start_routine);
  claimed_[slot->index / kBitsInWord] |= uint64_t{1} << slot->index % kBitsInWord;
  return slot;
}

void ThreadTable::set_handle(ThreadSlot& slot, uintptr_t handle) {
  slot.handle = handle;
  if (slot.index < kUnhashedSlots) return;
  Bucket& bucket = by_handle_[bucket_of(handle)];
  // libc gives the handle of a thread that has ended to the next one, so many slots can have it.
  for (const bool replaces : {true, false}) {
    for (std::atomic<uint16_t>& entry : bucket) {
      uint16_t index = entry;
      const bool fits =
          replaces ? index != 0 && slots_[index].load()->handle == handle : index == 0;
      if (fits && entry.compare_exchange_strong(index, static_cast<uint16_t>(slot.index))) return;
    }
  }
}

void ThreadTable::forget_handle(ThreadSlot& slot) {
  const uintptr_t handle = slot.handle.exchange(0);
  if (handle == 0 || slot.index < kUnhashedSlots) return;
  for (std::atomic<uint16_t>& entry : by_handle_[bucket_of(handle)]) {
    uint16_t index = entry;
    if (index == slot.index) entry.compare_exchange_strong(index, 0);
  }
}

uint32_t ThreadTable::number_of(uintptr_t handle) const {
  uint32_t newest = 0;
  const auto look_at = [&](size_t index) {
    const ThreadSlot* slot = slots_[index].load(std::memory_order_acquire);
    if (slot != nullptr && slot->handle == handle) newest = std::max(newest, slot->number.load());
  };
  const size_t size = used();
  for (size_t index = 0; index < std::min(size, kUnhashedSlots); ++index) look_at(index);
  if (size <= kUnhashedSlots) return newest;
  for (const uint16_t index : by_handle_[bucket_of(handle)]) {
    if (index != 0) look_at(index);
  }
  return newest;
}

// Another thread may take the slot as soon as it is in the list.
uint32_t ThreadTable::release(ThreadSlot& slot, ThreadState state) {
  slot.state = state;
  claimed_[slot.index / kBitsInWord] &= ~(uint64_t{1} << slot.index % kBitsInWord);
  slot.next_unused = unused_.released;
  while (!unused_.released.compare_exchange_weak(slot.next_unused, &slot)) {
  }
  ++unused_.count;
  return --counts_.live;
}

uint32_t ThreadTable::mark_ended(ThreadSlot& slot) {
  slot.call.waiting = 0;
  slot.life.ended_at = os::now();
  // In this order, sync_events may miss the thread's events for a moment, but never counts them
  // twice.
  slot.state = ThreadState::kEnded;
  counts_.retired_events += slot.ring.count();
  return release(slot, ThreadState::kEnded);
}

uint32_t ThreadTable::abandon(ThreadSlot& slot) {
  forget_handle(slot);
  slot.life.ended_at = 0;
  return release(slot, ThreadState::kFree);
}

uint32_t ThreadTable::number_untracked_thread() {
  uint32_t none = 0;
  counts_.untracked.compare_exchange_strong(none, 1);
  ++counts_.numbered_untracked;
  return ++counts_.last_number;
}

void ThreadTable::keep_only(ThreadSlot* survivor) {
  renew(unused_);
  for (size_t i = 0, size = used(); i < size; ++i) {
    ThreadSlot* slot = slots_[i];
    if (slot != nullptr && slot != survivor) abandon(*slot);
  }
  renew(counts_, routines_);
  if (survivor == nullptr) return;
  counts_.live = counts_.last_number = 1;
  renew(survivor->rollback.checkpoints);  // the kernel does not copy their pages
  survivor->number = survivor->life.argument_copy.thread = 1;
  survivor->tid = os::thread_id();
}

uint64_t ThreadTable::sync_events() const {
  uint64_t total = counts_.retired_events;
  for_each_running([&](const ThreadSlot& slot) { total += slot.ring.count(); });
  uint64_t highest = counts_.highest_events;
  while (total > highest && !counts_.highest_events.compare_exchange_weak(highest, total)) {
  }
  return std::max(total, highest);
}

}  // namespace ptmon::collector
