#include "localizer/inference/watchdog.h"

#include <algorithm>
#include <set>

namespace ptmon::inference {
namespace {

using format::SyncOp;

// When the thread's last sleep or timed wait began, if it had paused at that place before.
std::optional<uint64_t> start_of_last_pause(const decoder::Snapshot& snapshot, ThreadId number) {
  // Between its pause and its abort, a watchdog may take a lock and format a message.
  constexpr uint64_t kMostCallsSince = 64;
  const auto thread = snapshot.dump().threads.find(number);
  if (thread == snapshot.dump().threads.end()) return std::nullopt;
  std::vector<format::BlockingCall> pauses = thread->second.blocking_calls;
  uint64_t calls = 0;
  for (const decoder::Call* call : snapshot.calls().calls_of(number)) {
    calls = call->sequence;
    if (call->op == SyncOp::kCondWait)
      pauses.push_back({call->return_addresses[0], calls, call->time.begin, call->time.end});
  }
  const auto last = std::ranges::max_element(pauses, {}, &format::BlockingCall::entered);
  if (last == pauses.end() || last->sequence + kMostCallsSince < calls ||
      std::ranges::count(pauses, last->site, &format::BlockingCall::site) < 2)
    return std::nullopt;
  return last->entered;
}

// The threads that have recorded nothing since `time`, and that wait for another thread or for I/O.
// A thread that once overflowed its ring and is now silent counts too, since it must be spinning.
std::set<ThreadId> threads_blocked_since(const decoder::Snapshot& snapshot, uint64_t time) {
  std::set<ThreadId> blocked;
  for (const auto& [number, thread] : snapshot.dump().threads) {
    const auto& pauses = thread.blocking_calls;
    // Only some of a busy thread's polls are recorded, so the stack must show one.
    const std::string_view routine = decoder::last_import(snapshot, snapshot.stack_of(number));
    const bool is_polling = routine.find("poll") != routine.npos || routine.ends_with("select");
    const bool is_spinning =
        snapshot.calls().loss_of(number).until != 0 && (pauses.empty() || pauses.back().left != 0);
    const bool is_blocked = thread.head.waiting_in != SyncOp::kNone || is_polling || is_spinning;
    const bool has_stirred =
        !pauses.empty() && std::max(pauses.back().entered, pauses.back().left) >= time;
    if (is_blocked && !has_stirred && thread.head.ended_at == 0) blocked.insert(number);
  }
  for (const decoder::Call& call : snapshot.calls().calls()) {
    if (call.time.begin >= time) blocked.erase(call.thread);
  }
  return blocked;
}

// Whether the thread reads this very variable in every iteration. `jobs[i]->state` may be new to
// it.
bool is_looked_at_repeatedly(const SliceVariable& variable) {
  return !variable.one_of_many && std::ranges::any_of(variable.reads, [](const InferredRead& read) {
    return read.copies == 0 && read.access.times > 1;
  });
}

// Whether the variable may have changed since `time`. A watchdog may reset a flag with `alive = 0`.
// But a consumer that does `--count` has changed the outcome of its own test, and is no watchdog.
bool may_have_changed(const SliceVariable& variable, ThreadId reader, uint64_t time,
                      const std::set<ThreadId>& blocked) {
  const bool is_shared = std::ranges::any_of(
      variable.writes, [&](const InferredAccess& write) { return write.thread != reader; });
  return is_shared && std::ranges::any_of(variable.writes, [&](const InferredAccess& write) {
           if (write.match == AliasMatch::kOtherObject || write.certainty == Certainty::kNotYet)
             return false;
           return write.thread == reader
                      ? write.is_update && !write.is_atomic
                      : !blocked.contains(write.thread) && write.time.end >= time;
         });
}

// The blocked threads that could have changed the variable. A write in an event loop's callback is
// in no thread's reconstructed past, so if all other threads are blocked, any of them counts.
std::set<ThreadId> blocked_writers(const decoder::Dump& dump, const SliceVariable& variable,
                                   const std::set<ThreadId>& blocked) {
  std::set<ThreadId> writers;
  for (const InferredAccess& write : variable.writes) {
    if (blocked.contains(write.thread)) writers.insert(write.thread);
  }
  const auto alive = std::ranges::count_if(
      dump.threads, [](const auto& entry) { return entry.second.head.ended_at == 0; });
  return writers.empty() && std::ssize(blocked) + 1 == alive ? blocked : writers;
}

}  // namespace

std::optional<ThreadId> find_stalled_thread(const decoder::Snapshot& snapshot,
                                            const decoder::Symptom& symptom,
                                            const Inference& inference) {
  const decoder::Dump& dump = snapshot.dump();
  if (symptom.is_hang || symptom.is_fault || dump.hunt ||
      decoder::last_call(snapshot, symptom.frames) == x86::CallEffect::kFrees)
    return std::nullopt;
  const auto pause = start_of_last_pause(snapshot, symptom.thread);
  if (!pause) return std::nullopt;
  std::set<ThreadId> blocked = threads_blocked_since(snapshot, *pause);
  blocked.erase(symptom.thread);
  std::set<ThreadId> writers;
  for (const SliceVariable& variable : inference.variables) {
    if (std::ranges::none_of(variable.reads, [](const auto& read) { return read.copies == 0; }))
      continue;
    if (may_have_changed(variable, symptom.thread, *pause, blocked)) return std::nullopt;
    if (is_looked_at_repeatedly(variable)) writers.merge(blocked_writers(dump, variable, blocked));
  }
  if (writers.empty()) return std::nullopt;
  const ThreadId leader = decoder::thread_to_blame_for_hang(dump);
  const bool leader_waits =
      blocked.contains(leader) && dump.threads.at(leader).head.waiting_in != SyncOp::kNone;
  return leader_waits ? leader : *writers.begin();
}

}  // namespace ptmon::inference
