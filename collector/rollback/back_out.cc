#include "collector/rollback/back_out.h"

#include <pthread.h>

#include "collector/state/process.h"
#include "collector/state/signal_scope.h"

namespace ptmon::collector {
namespace {

using format::SyncEvent;

constexpr uint64_t kAnswerLimit = 200 * os::kMillisecond;
constexpr uint64_t kSearchLimit = 3 * os::kSecond;
constexpr uint64_t kHandOverLimit = 20 * os::kMillisecond;
constexpr uint64_t kFirstJitter = 100 * os::kMicrosecond;

enum Stage : uint32_t { kIdle, kAsked, kSearching, kAnswered };

// One at a time, since only the helper asks.
struct Request {
  std::atomic<uint32_t> stage = kIdle;
  std::atomic<const ThreadSlot*> member = nullptr;
  const ThreadSlot* waiter = nullptr;
  uint64_t member_waits_in = 0;
  uint64_t waiter_waits_in = 0;
  LastRecovery answer;
};
constinit Request request{};

uint64_t lock_of(uint64_t waiting) { return SyncEvent{0, 0, waiting, 0}.detail(); }

bool advance(uint32_t from, uint32_t to) {
  if (!request.stage.compare_exchange_strong(from, to)) return false;
  os::wake_all(request.stage);
  return true;
}

// glibc takes a wake-up without a cause in its stride, and reads the deadline again.
void end_wait_of(ThreadSlot& member, uint64_t waiting) {
  std::atomic_ref(member.lock_deadline.tv_sec).store(0);
  const bool is_mutex = SyncEvent{0, 0, waiting, 0}.op() == format::SyncOp::kMutexLock;
  for (size_t word = 0; word < (is_mutex ? 1 : 4); ++word) {
    for (const int wake : {FUTEX_WAKE_PRIVATE, FUTEX_WAKE}) {
      os::sys(SYS_futex, lock_of(waiting) + word * sizeof(uint32_t), wake, INT32_MAX);
    }
  }
}

// Taking the lock back at once would close the cycle again.
void let_waiter_pass(const ThreadSlot& waiter, uint64_t waiting, uint32_t attempts) {
  const uint64_t start = os::now();
  while (waiter.waiting == waiting && os::now() < start + kHandOverLimit)
    os::sleep_for(kFirstJitter);
  const uint64_t random = (os::now() ^ process.run_id) * 0x9e3779b97f4a7c15 >> 32;
  os::sleep_for(random % (kFirstJitter << std::min(attempts, 8U)));
}

}  // namespace

bool answer_call_out(format::Registers& registers) {
  const SignalScope quiet(SignalScope::kAllButStop);
  ThreadSlot& self = *current_thread;
  if (request.member != &self || self.waiting != request.member_waits_in ||
      !advance(kAsked, kSearching)) {
    return false;
  }
  const ThreadSlot& waiter = *request.waiter;
  const uint64_t waiter_waits_in = request.waiter_waits_in;
  Failure failure{.kind = recovery::SiteKind::kLock,
                  .registers = registers,
                  .ending = {.failing_thread = self.number,
                             .cause = format::Cause::kLockCycle,
                             .signalled_at = os::now()},
                  .needed_lock = lock_of(waiter_waits_in)};
  Incident* incident = begin_attempt(failure);
  request.answer = incident != nullptr ? decide_on_deadlock(*incident, failure) : LastRecovery{};
  const bool backs_out = request.answer.record.outcome == format::Outcome::kRecovered;
  if (backs_out) request.answer.position = registers;
  advance(kSearching, kAnswered);
  if (!backs_out) return false;

  // The helper dumps the cycle while it still stands.
  os::wait_until(request.stage, kSearchLimit, [](uint32_t stage) { return stage != kAnswered; });
  self.waiting = 0;
  give_back_holdings(*incident);
  let_waiter_pass(waiter, waiter_waits_in, incident->patience.attempts());
  resume(*incident, failure);
  registers = failure.registers;
  return true;
}

void end_timed_waits() {
  if (!process.breaks_deadlocks.exchange(false)) return;
  const uint64_t end = os::now() + kAnswerLimit;
  for (bool is_any_left = true; std::exchange(is_any_left, false) && os::now() < end;) {
    threads.for_each([&](ThreadSlot& thread) {
      const uint64_t waiting = thread.waiting;
      if (&thread == current_thread || waiting == 0 || !thread.has_lock_deadline) return;
      end_wait_of(thread, waiting);
      is_any_left = true;
    });
    if (is_any_left) os::sleep_for(kFirstJitter);
  }
}

CallOut::CallOut(ThreadSlot& member, const ThreadSlot& waiter) {
  // A member that was too slow for an earlier call may still be at it.
  advance(kAnswered, kIdle);
  if (request.stage != kIdle) return;
  request.waiter = &waiter;
  request.member_waits_in = member.waiting;
  request.waiter_waits_in = waiter.waiting;
  request.member = &member;
  request.stage = kAsked;
  for (const uint64_t end = os::now() + kAnswerLimit; request.stage == kAsked;) {
    if (os::now() > end || member.waiting != request.member_waits_in) advance(kAsked, kIdle);
    if (request.stage == kAsked) end_wait_of(member, request.member_waits_in);
    os::wait_until(request.stage, 2 * os::kMillisecond,
                   [](uint32_t stage) { return stage != kAsked; });
  }
  os::wait_until(request.stage, kSearchLimit, [](uint32_t stage) { return stage != kSearching; });
  if (request.stage == kAnswered) answer_ = request.answer;
}

CallOut::~CallOut() { advance(kAnswered, kIdle); }

void reset_call_out_after_fork() { request.stage = kIdle; }

}  // namespace ptmon::collector
