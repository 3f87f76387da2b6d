// Breaks a lock cycle. Threads wait for locks with a deadline in the far future. The helper brings
// one member's deadline forward, which calls it out of its wait without a signal and with the
// lock's state in order. The member then looks for a region that holds the lock which the cycle
// needs.
#pragma once

#include <atomic>

#include "collector/rollback/recover.h"

namespace ptmon::collector {

inline constexpr timespec kFarFuture{int64_t{1} << 33, 0};

// For a thread whose wait has timed out. `registers` are its own, as an unwinder needs them. True
// if it has backed out, and they are now those to go on with. Otherwise it waits again.
bool answer_call_out(format::Registers& registers);

// Breaks no more deadlocks from now on, and has the threads that wait go on without a deadline.
void end_timed_waits();

// For the helper.
class CallOut {
 public:
  // Asks `member` to let go of what `waiter` waits for. If it agrees, it stays as it is for as long
  // as this object lives.
  CallOut(ThreadSlot& member, const ThreadSlot& waiter);
  CallOut(const CallOut&) = delete;
  CallOut& operator=(const CallOut&) = delete;
  ~CallOut();

  [[nodiscard]] bool is_accepted() const {
    return answer_.record.outcome == format::Outcome::kRecovered;
  }
  [[nodiscard]] const LastRecovery& answer() const { return answer_; }

 private:
  LastRecovery answer_;
};

void reset_call_out_after_fork();

}  // namespace ptmon::collector
