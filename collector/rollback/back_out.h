// Breaks a lock cycle. Threads wait for locks with a deadline in the far future. The helper brings
// one member's deadline forward, which ends that wait without a signal and leaves the lock in
// order. The member then backs out: it rolls back to before it took the lock that the cycle needs.
#pragma once

#include <atomic>
#include <ctime>

#include "collector/rollback/recover.h"

namespace ptmon::collector {

inline constexpr timespec kFarFuture{int64_t{1} << 33, 0};

// Whether threads wait for locks with a deadline, so that a cycle can be broken.
inline constinit std::atomic<bool> breaks_deadlocks = false;

// For a thread whose wait has timed out. `registers` are its own, as an unwinder needs them. True
// if it has backed out, and they are now those to go on with. Otherwise it waits again.
bool answer_back_out_request(format::Registers& registers);

// Breaks no more deadlocks from now on, and has the threads that wait go on without a deadline.
void end_timed_waits();

// For the helper.
class BackOutRequest {
 public:
  // Asks `member` to let go of what `waiter` waits for. If it agrees, it stays as it is for as long
  // as this object lives.
  BackOutRequest(ThreadSlot& member, const ThreadSlot& waiter);
  BackOutRequest(const BackOutRequest&) = delete;
  BackOutRequest& operator=(const BackOutRequest&) = delete;
  ~BackOutRequest();

  [[nodiscard]] bool is_accepted() const {
    return answer_.record.outcome == format::Outcome::kRecovered;
  }
  [[nodiscard]] const LastRecovery& answer() const { return answer_; }

 private:
  LastRecovery answer_;
};

}  // namespace ptmon::collector
