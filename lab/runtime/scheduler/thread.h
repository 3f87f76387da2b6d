#pragma once

#include <pthread.h>

#include "lab/runtime/probes/probes.h"
#include "lab/runtime/scheduler/spin_watch.h"
#include "lab/runtime/state.h"

namespace ptmon::lab::runtime {

inline constexpr uint64_t kNever = UINT64_MAX;

enum class Waking : uint8_t { kWoken, kTimedOut, kInterrupted, kRetry };

// What a blocked thread waits for.
struct Wait {
  uint64_t object = 0;      // 0 for a sleep
  uint64_t limit = kNever;  // nanoseconds from now
  bool can_retry = false;   // the object can also change where no hook sees it
  bool ends_on_signal = false;
  bool can_be_cancelled = false;
};

struct Thread {
  // kOutside: it was stuck in code without probes, and runs or blocks there unscheduled.
  enum class State : uint8_t { kUnborn, kRunnable, kBlocked, kHeld, kOutside, kEnded };

  uint32_t number = 0;
  SharedThread* slot = nullptr;
  pthread_t handle = 0;
  Thread* next = nullptr;  // among the living
  uint32_t children = 0;
  uint32_t calls_begun = 0;  // orders its logged calls, also after those of threads it has joined

  State state = State::kUnborn;
  int64_t priority = 0;
  uint32_t steps = 0;
  SpinWatch spins;
  const ProbeFrame* frame = nullptr;  // while it is in a probe
  std::atomic<bool> wants_lock = false;
  bool is_long_away = false;  // outside, and too busy there to be waited for

  Wait wait;
  uint64_t waiting_since = 0;
  uint64_t deadline = kNever;          // on the scheduler's clock
  uint64_t program_deadline = kNever;  // on the program's
  bool excludes_holds = false;         // its time limit does not run while we hold a thread
  const Hold* hold = nullptr;
  Waking waking = Waking::kWoken;
  uint32_t woken_by = kNoEvent;
};

[[gnu::tls_model("initial-exec")]] inline constinit thread_local Thread* this_thread = nullptr;
[[gnu::tls_model("initial-exec")]] inline constinit thread_local bool is_inside = false;

// Null for an unscheduled thread, and for a signal handler that has interrupted the library.
inline Thread* scheduled_thread() { return is_inside || !is_scheduled() ? nullptr : this_thread; }

// While one exists, the thread's hooks and probes do nothing. Nothing may unwind past it.
class Inside {
 public:
  Inside() : was_inside_(std::exchange(is_inside, true)) { fence(); }
  Inside(const Inside&) = delete;
  Inside& operator=(const Inside&) = delete;
  ~Inside() {
    fence();
    is_inside = was_inside_;
  }

 private:
  static void fence() { std::atomic_signal_fence(std::memory_order_seq_cst); }

  bool was_inside_;
};

}  // namespace ptmon::lab::runtime
