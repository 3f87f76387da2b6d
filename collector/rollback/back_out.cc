#include "collector/rollback/back_out.h"

#include "collector/host/process.h"
#include "collector/host/scopes.h"

namespace ptmon::collector {
namespace {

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
PTMON_PER_RUN Request request{};

bool advance(uint32_t from, uint32_t to) {
  if (!request.stage.compare_exchange_strong(from, to)) return false;
  os::wake_all(request.stage);
  return true;
}

// glibc tolerates a spurious wake-up, and reads the deadline again after it.
void end_wait_of(ThreadSlot& member, uint64_t waiting) {
  std::atomic_ref(member.rollback.lock_deadline.tv_sec).store(0);
  const bool is_mutex = unpack_wait(waiting).op() == format::SyncOp::kMutexLock;
  for (size_t word = 0; word < (is_mutex ? 1 : 4); ++word) {
    for (const int wake : {FUTEX_WAKE_PRIVATE, FUTEX_WAKE}) {
      os::sys(SYS_futex, unpack_wait(waiting).detail() + word * sizeof(uint32_t), wake, INT32_MAX);
    }
  }
}

// Taking the lock back at once would close the cycle again.
void let_waiter_pass(const ThreadSlot& waiter, uint64_t waiting, uint32_t attempts) {
  const uint64_t start = os::now();
  while (waiter.call.waiting == waiting && os::now() < start + kHandOverLimit)
    os::sleep_for(kFirstJitter);
  const uint64_t random = (os::now() ^ this_run.id) * 0x9e3779b97f4a7c15 >> 32;
  os::sleep_for(random % (kFirstJitter << std::min(attempts, 8U)));
}

}  // namespace

bool answer_back_out_request(format::Registers& registers) {
  const SignalScope quiet(SignalScope::kAllButStop);
  ThreadSlot& self = *current_thread;
  if (request.member != &self || self.call.waiting != request.member_waits_in ||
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
                  .needed_lock = unpack_wait(waiter_waits_in).detail()};
  Incident* incident = begin_attempt(failure);
  request.answer = incident != nullptr ? decide_on_deadlock(*incident, failure) : LastRecovery{};
  const bool backs_out = request.answer.record.outcome == format::Outcome::kRecovered;
  if (backs_out) request.answer.position = registers;
  advance(kSearching, kAnswered);
  if (!backs_out) return false;

  // The helper dumps the cycle while it still stands.
  os::wait_until(request.stage, kSearchLimit, [](uint32_t stage) { return stage != kAnswered; });
  self.call.waiting = 0;
  release_held_resources(*incident);
  let_waiter_pass(waiter, waiter_waits_in, incident->policy.attempts());
  resume(*incident, failure);
  registers = failure.registers;
  return true;
}

void end_timed_waits() {
  if (!breaks_deadlocks.exchange(false)) return;
  const uint64_t end = os::now() + kAnswerLimit;
  for (bool is_any_left = true; std::exchange(is_any_left, false) && os::now() < end;) {
    threads.for_each([&](ThreadSlot& thread) {
      const uint64_t waiting = thread.call.waiting;
      if (&thread == current_thread || waiting == 0 || !thread.rollback.has_lock_deadline) return;
      end_wait_of(thread, waiting);
      is_any_left = true;
    });
    if (is_any_left) os::sleep_for(kFirstJitter);
  }
}

BackOutRequest::BackOutRequest(ThreadSlot& member, const ThreadSlot& waiter) {
  // A member that was too slow for an earlier call may still be at it.
  advance(kAnswered, kIdle);
  if (request.stage != kIdle) return;
  request.waiter = &waiter;
  request.member_waits_in = member.call.waiting;
  request.waiter_waits_in = waiter.call.waiting;
  request.member = &member;
  request.stage = kAsked;
  for (const uint64_t end = os::now() + kAnswerLimit; request.stage == kAsked;) {
    if (os::now() > end || member.call.waiting != request.member_waits_in) advance(kAsked, kIdle);
    if (request.stage == kAsked) end_wait_of(member, request.member_waits_in);
    os::wait_until(request.stage, 2 * os::kMillisecond,
                   [](uint32_t stage) { return stage != kAsked; });
  }
  os::wait_until(request.stage, kSearchLimit, [](uint32_t stage) { return stage != kSearching; });
  if (request.stage == kAnswered) answer_ = request.answer;
}

BackOutRequest::~BackOutRequest() { advance(kAnswered, kIdle); }

}  // namespace ptmon::collector
