#include "localizer/methods/first_failure/access_order.h"

#include <algorithm>

namespace ptmon::localizer::first_failure {
namespace {

const HeldLock* held(const InferredAccess& access, uint64_t address) {
  const auto found = std::ranges::find_if(
      access.locks, [&](const HeldLock& lock) { return lock.address == address; });
  return found != access.locks.end() ? &*found : nullptr;
}

bool excludes(const HeldLock& lock, const InferredAccess& other) {
  const HeldLock* theirs = held(other, lock.address);
  return lock.address != 0 && theirs != nullptr && !(lock.is_shared && theirs->is_shared);
}

}  // namespace

const HeldLock* common_lock(const InferredAccess& a, const InferredAccess& b) {
  const auto found =
      std::ranges::find_if(a.locks, [&](const HeldLock& lock) { return excludes(lock, b); });
  return found != a.locks.end() ? &*found : nullptr;
}

bool precedes(const InferredAccess& first, const InferredAccess& second) {
  if (first.thread == second.thread && first.is_placed && second.is_placed)
    return first.order < second.order;
  if (first.certainty == Certainty::kNotYet || second.certainty == Certainty::kNotYet)
    return first.certainty != Certainty::kNotYet;
  if (first.time.end <= second.time.begin) return true;
  const HeldLock* lock = common_lock(first, second);
  return lock != nullptr && lock->kept_until != format::kForever &&
         lock->taken_by <= held(second, lock->address)->kept_until;
}

bool may_fall_between(const InferredAccess& first, const InferredAccess& middle,
                      const InferredAccess& last) {
  const bool is_shut_out = std::ranges::any_of(first.locks, [&](const HeldLock& lock) {
    const HeldLock* later = held(last, lock.address);
    return later != nullptr && later->section == lock.section && excludes(lock, middle);
  });
  return !is_shut_out && precedes(first, last) && !precedes(middle, first) &&
         !precedes(last, middle);
}

AccessOrder::AccessOrder(const AnalyzedRun& run) : run_(run), threads_(run) {
  for (const Event& event : run.events) {
    if (event.op == Op::kUnlock || event.op == Op::kPost || event.op == Op::kSignal ||
        event.op == Op::kArrive)
      releases_[event.thread].push_back(&event);
    if (event.op == Op::kLock || event.op == Op::kReadLock || event.op == Op::kTake ||
        event.op == Op::kWake || event.op == Op::kLeave)
      acquisitions_[event.thread].push_back(&event);
  }
}

// An interval starts and ends at calls, so its access lies strictly inside.
bool AccessOrder::is_forced(const InferredAccess& first, const InferredAccess& second) const {
  return threads_.forces({.time = {first.time.end, first.time.end}, .thread = first.thread},
                         {.time = {second.time.begin, second.time.begin}, .thread = second.thread});
}

HandOver AccessOrder::hand_over(const InferredAccess& first, const InferredAccess& second) const {
  const auto releases = releases_.find(first.thread);
  const auto acquisitions = acquisitions_.find(second.thread);
  if (releases == releases_.end() || acquisitions == acquisitions_.end()) return HandOver::kNone;
  std::map<ObjectId, uint64_t> released_at;
  for (const Event* event : releases->second) {
    // Under a lock, a signal may as well come before the write as after it.
    const uint64_t since = event->op == Op::kSignal && !first.locks.empty()
                               ? first.locks.back().taken_by
                               : first.time.end;
    if (event->time.begin > second.time.end) break;
    if (event->time.end >= since) released_at.try_emplace(event->object, event->time.begin);
  }
  HandOver best = HandOver::kNone;
  for (const Event* event : acquisitions->second) {
    const auto release = released_at.find(event->object);
    if (release == released_at.end() || event->time.end < release->second ||
        event->time.begin > second.time.begin)
      continue;
    if (event->op != Op::kLock && event->op != Op::kReadLock) return HandOver::kBySignal;
    const uint64_t lock = run_.objects[event->object].address;
    if (held(first, lock) == nullptr || held(second, lock) == nullptr) best = HandOver::kByLock;
  }
  return best;
}

}  // namespace ptmon::localizer::first_failure
