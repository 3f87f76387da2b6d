// What the library has recorded: a slot for each thread of the host, with its rings, and beside
// this file the logs of the perf events. Hooks and the helper write them, for dumps and rollbacks.
//
// Slots are never unmapped, so any thread or signal handler may read any of them without a lock.
// The slots of ended threads are kept for a while and then reused, oldest first, so a reader that
// must not mix two threads checks the slot's number again afterwards. Starting, ending and joining
// a thread take the same time however many threads there are or were.
#pragma once

#include <array>
#include <atomic>
#include <bit>
#include <cstdint>
#include <ctime>
#include <optional>
#include <span>

#include "collector/host/short_lock.h"
#include "collector/state/blocking_log.h"
#include "collector/state/free_table.h"
#include "collector/state/slot_memory.h"
#include "collector/state/sync_ring.h"
#include "common/format/dump.h"

namespace ptmon::collector {

// The fault signals that a thread believes it has blocked. crash/signal_mask.h explains them.
struct HiddenSignals {
  uint64_t signals = 0;
  uint64_t sentinel = 0;
  uint64_t kernel_mask = 0;  // as the latest call left it
  bool is_doubted = false;   // the host has since set its mask in a way that could open them
};

enum class ThreadState : uint32_t { kFree, kStarting, kRunning, kEnded };

// A dump holds a thread for a moment, or stops it for good.
enum class StopState : uint32_t { kNone, kAsked, kHeld, kStopped };

struct Incident;
struct ProbedThread;
namespace sandbox {
struct Filter;
}

// Each of the next five structs has one owner, and starts afresh with each thread of a slot.

// The call that a thread is in. The hooks write it.
struct CurrentCall {
  std::atomic<uint64_t> waiting = 0;  // SyncEvent::pack(op, object) while in a blocking call
  std::atomic<uint64_t> waiting_site = 0;
  bool reading_clock = false;
};

// How a thread began and ended. hooks/lifecycle.cc and the table write it.
struct ThreadLife {
  uintptr_t start_routine = 0;
  uintptr_t start_argument = 0;
  size_t stack_size = 0;
  uint64_t ended_at = 0;
  uint32_t routine_ordinal = 0;
  uint8_t destructor_rounds = 0;
  std::atomic<bool> is_held_at_start = false;  // it has run none of the program's code yet
  HiddenSignals inherited_signals;
  std::optional<const sandbox::Filter*> inherited_filters;
  // What `start_argument` pointed to. std::thread, for one, frees that before the thread ends.
  format::StartArgument argument_copy;
  size_t argument_size = 0;
  std::array<std::byte, 128> argument_bytes{};
};

// For crash/handlers.cc.
struct ThreadCrash {
  uint64_t handled_fault = 0;  // where a handler of the host's last saw a fault
  bool aborting = false;
};

// For dump/positions.cc and dump/thread_finder.cc.
struct ThreadStop {
  std::atomic<StopState> state = StopState::kNone;
  format::Registers position;
};

// For rollback/.
struct ThreadRollback {
  timespec lock_deadline{};                              // of a wait for a lock; see back_out.h
  std::atomic<bool> has_lock_deadline = false;           // for the wait that CurrentCall shows
  std::array<std::atomic<std::byte*>, 2> checkpoints{};  // see named_sites.h
  std::atomic<uint64_t> undecided_until = 0;  // until then, an exit waits for the failure's outcome
};

// Gives op() and detail() for a value of CurrentCall::waiting. The detail is the awaited object.
inline format::SyncEvent unpack_wait(uint64_t waiting) { return {0, 0, waiting, 0}; }

// The hooks' fast paths read `ring`, `call` and `tid`, so those lie in the first two cache lines.
struct ThreadSlot {
  SyncRing ring;
  CurrentCall call;

  // These are set before the state becomes kRunning.
  std::atomic<ThreadState> state = ThreadState::kFree;
  std::atomic<uint32_t> number = 0;
  std::atomic<uintptr_t> handle = 0;  // its pthread_t; see ThreadTable::set_handle
  uint32_t tid = 0;
  uint32_t index = 0;  // the slot's place in the table
  uintptr_t stack_begin = 0;
  uintptr_t stack_anchor = 0;
  uint64_t started_at = 0;

  ThreadLife life;
  ThreadCrash crash;
  ThreadStop stop;
  ThreadRollback rollback;
  BlockingLog blocking;

  // These belong to the slot, and outlast its threads.
  std::span<std::byte> signal_stack;
  std::span<format::SyncEvent> ring_storage;
  Incident* incident = nullptr;       // mapped at the slot's first failure
  ProbedThread* probes = nullptr;     // taken at its first probe
  ThreadSlot* next_unused = nullptr;  // in the table's queue of slots to reuse

  FreeTable frees;  // last, so that a thread which frees nothing leaves its pages untouched

  [[nodiscard]] bool is_running() const { return state == ThreadState::kRunning; }
  // False once the thread with this number has ended, even if the slot has been reused.
  [[nodiscard]] bool runs(uint32_t thread) const { return is_running() && number == thread; }
  [[nodiscard]] format::SyncEvent wait() const { return unpack_wait(call.waiting); }
  [[nodiscard]] bool is_on_stack(uintptr_t address) const {
    return address >= stack_begin && address < stack_anchor;
  }
};

// Null in the helper thread, and in threads that the table has no room for. The initial-exec model
// keeps __tls_get_addr, which allocates, out of hooks and handlers.
[[gnu::tls_model("initial-exec")]] inline constinit thread_local ThreadSlot* current_thread =
    nullptr;

// Like current_thread, but also null where a plan must see every heap call. That spares the fast
// paths of the heap hooks a test of the plan.
[[gnu::tls_model("initial-exec")]] inline constinit thread_local ThreadSlot* fast_heap_thread =
    nullptr;

inline uint32_t own_thread_number() {
  return current_thread != nullptr ? current_thread->number.load() : 0;
}

class ThreadTable {
 public:
  // Twice as many as a process can have under the kernel's default vm.max_map_count.
  static constexpr size_t kMostThreads = 65536;

  // A blank slot in state kStarting with the next thread number, or null.
  ThreadSlot* claim(uintptr_t start_routine);
  // Call it from the slot's own thread, so that number_of finds it.
  void set_handle(ThreadSlot& slot, uintptr_t handle);
  // Both return how many threads still live.
  uint32_t mark_ended(ThreadSlot& slot);
  uint32_t abandon(ThreadSlot& slot);

  // A number for a thread that has no slot, so that a dump can name it.
  uint32_t number_untracked_thread();

  // In the child of a fork: only `survivor` remains, as thread 1.
  void keep_only(ThreadSlot* survivor);

  // Visits the threads that run or have ended.
  template <typename Visit>
  void for_each(Visit visit) const {
    for (size_t i = 0, size = used(); i < size; ++i) {
      ThreadSlot* slot = slots_[i].load(std::memory_order_acquire);
      if (slot != nullptr && slot->state >= ThreadState::kRunning) visit(*slot);
    }
  }

  // Visits the threads that run. Those that have ended cost it nothing.
  template <typename Visit>
  void for_each_running(Visit visit) const {
    for (size_t base = 0, size = used(); base < size; base += kBitsInWord) {
      for (uint64_t bits = claimed_[base / kBitsInWord]; bits != 0; bits &= bits - 1) {
        ThreadSlot& slot = *slots_[base + static_cast<size_t>(std::countr_zero(bits))];
        if (slot.is_running()) visit(slot);
      }
    }
  }

  // The newest thread with this pthread_t, or 0.
  [[nodiscard]] uint32_t number_of(uintptr_t handle) const;

  [[nodiscard]] uint32_t created() const {
    return counts_.last_number - counts_.numbered_untracked;
  }
  [[nodiscard]] uint32_t live() const { return counts_.live; }
  [[nodiscard]] uint32_t untracked() const { return counts_.untracked; }
  // How many ended threads have lost their slots to later ones.
  [[nodiscard]] uint32_t forgotten() const { return counts_.forgotten; }
  // The number of events that all threads have recorded so far. It never falls.
  [[nodiscard]] uint64_t sync_events() const;

 private:
  struct RoutineCount {
    std::atomic<uintptr_t> routine = 0;
    std::atomic<uint32_t> count = 0;
  };

  struct Counts {
    std::atomic<uint32_t> last_number = 0;
    std::atomic<uint32_t> live = 0;
    std::atomic<uint32_t> untracked = 0;
    std::atomic<uint32_t> numbered_untracked = 0;
    std::atomic<uint32_t> forgotten = 0;
    std::atomic<uint64_t> retired_events = 0;
    mutable std::atomic<uint64_t> highest_events = 0;
  };

  // An ending thread pushes its slot on `released`, and never waits. Creators move it to `queue`.
  struct UnusedSlots {
    std::atomic<ThreadSlot*> released = nullptr;
    std::atomic<size_t> count = 0;  // in both lists
    ShortLock queue_lock;
    ThreadSlot* queue = nullptr;  // the oldest first
  };

  // Slot indexes, or 0. A handle's hash chooses the bucket.
  using Bucket = std::array<std::atomic<uint16_t>, 32>;

  static constexpr size_t kBitsInWord = 64;
  // The handles of this many slots are searched one by one, so few threads need no buckets.
  static constexpr size_t kUnhashedSlots = 64;
  static constexpr unsigned kBucketBits = 12;

  static size_t bucket_of(uintptr_t handle) {
    return handle * 0x9e3779b97f4a7c15 >> (64 - kBucketBits);
  }

  [[nodiscard]] size_t used() const { return std::min<size_t>(used_, kMostThreads); }
  ThreadSlot* reuse();
  ThreadSlot* allocate();
  uint32_t release(ThreadSlot& slot, ThreadState state);
  void forget_handle(ThreadSlot& slot);
  uint32_t next_ordinal(uintptr_t routine);

  std::atomic<size_t> used_ = 0;
  Counts counts_;
  UnusedSlots unused_;

  std::array<RoutineCount, 64> routines_{};
  SlotMemory memory_;
  // Only the pages of these that are used take memory.
  std::array<std::atomic<uint64_t>, kMostThreads / kBitsInWord> claimed_{};
  std::array<std::atomic<ThreadSlot*>, kMostThreads> slots_{};
  std::array<Bucket, size_t{1} << kBucketBits> by_handle_{};
};

inline constinit ThreadTable threads;

}  // namespace ptmon::collector
