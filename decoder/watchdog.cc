#include "decoder/watchdog.h"

#include <algorithm>
#include <set>

namespace ptmon::decoder {
namespace {

using format::SyncOp;

// When the thread's last sleep or timed wait began, if it had paused at that place before.
std::optional<uint64_t> start_of_last_pause(const Snapshot& snapshot, ThreadId number) {
  // Between its pause and its abort, a watchdog may take a lock and format a message.
  constexpr uint64_t kMostCallsSince = 64;
  const auto thread = snapshot.dump().threads.find(number);
  if (thread == snapshot.dump().threads.end()) return std::nullopt;
  std::vector<format::BlockingCall> pauses = thread->second.blocking_calls;
  uint64_t calls = 0;
  for (const Call& call : snapshot.calls().calls()) {
    if (call.thread != number) continue;
    calls = std::max(calls, call.sequence);
    if (call.op == SyncOp::kCondWait)
      pauses.push_back({call.return_addresses[0], call.sequence, call.time.begin, call.time.end});
  }
  const auto last = std::ranges::max_element(pauses, {}, &format::BlockingCall::entered);
  if (last == pauses.end() || last->sequence + kMostCallsSince < calls ||
      std::ranges::count(pauses, last->site, &format::BlockingCall::site) < 2)
    return std::nullopt;
  return last->entered;
}

// Those that wait for another thread or for I/O, and have left no trace since `time`.
std::set<ThreadId> threads_blocked_since(const Snapshot& snapshot, uint64_t time) {
  std::set<ThreadId> blocked;
  for (const auto& [number, thread] : snapshot.dump().threads) {
    const auto& pauses = thread.blocking_calls;
    const bool is_polling = !pauses.empty() && pauses.back().left == 0 &&
                            !last_import(snapshot, snapshot.stack_of(number)).ends_with("sleep");
    const bool is_blocked = thread.head.waiting_in != SyncOp::kNone || is_polling;
    const bool has_stirred =
        !pauses.empty() && std::max(pauses.back().entered, pauses.back().left) >= time;
    if (is_blocked && !has_stirred && thread.head.ended_at == 0) blocked.insert(number);
  }
  for (const Call& call : snapshot.calls().calls()) {
    if (call.time.begin >= time) blocked.erase(call.thread);
  }
  return blocked;
}

// Whether the thread reads that very variable at every turn. One of many may be new to it.
bool is_looked_at_repeatedly(const FeedingVariable& variable) {
  return !variable.one_of_many && std::ranges::any_of(variable.reads, [](const FeedingRead& read) {
    return read.copies == 0 && read.access.times > 1;
  });
}

// The blocked threads that write what the failing thread keeps looking at. Nothing if some other
// thread may have changed its verdict since `time`.
std::optional<std::set<ThreadId>> writers_idle_since(const Inference& inference, ThreadId reader,
                                                     uint64_t time,
                                                     const std::set<ThreadId>& blocked) {
  std::set<ThreadId> writers;
  for (const FeedingVariable& variable : inference.variables) {
    if (std::ranges::none_of(variable.reads, [](const auto& read) { return read.copies == 0; }))
      continue;
    for (const InferredAccess& write : variable.writes) {
      if (write.match == Match::kOtherObject) continue;
      // A watchdog may clear a flag, but a thread that takes from a count has changed it itself.
      if (write.thread == reader && write.is_update && write.certainty != Certainty::kNotYet &&
          std::ranges::any_of(variable.writes, [&](const InferredAccess& other) {
            return other.thread != reader;
          }))
        return std::nullopt;
      if (write.thread == reader) continue;
      const bool is_blocked = blocked.contains(write.thread);
      if (is_blocked && is_looked_at_repeatedly(variable)) writers.insert(write.thread);
      if (!is_blocked && write.certainty != Certainty::kNotYet && write.time.end >= time)
        return std::nullopt;
    }
  }
  return writers;
}

}  // namespace

std::optional<ThreadId> find_stalled_thread(const Snapshot& snapshot, const Symptom& symptom,
                                            const Inference& inference) {
  const Dump& dump = snapshot.dump();
  if (symptom.is_hang || symptom.is_fault || dump.hunt ||
      last_call(snapshot, symptom.frames) == x86::CallEffect::kFrees)
    return std::nullopt;
  const auto pause = start_of_last_pause(snapshot, symptom.thread);
  if (!pause) return std::nullopt;
  std::set<ThreadId> blocked = threads_blocked_since(snapshot, *pause);
  blocked.erase(symptom.thread);
  const auto writers = writers_idle_since(inference, symptom.thread, *pause, blocked);
  if (!writers || writers->empty()) return std::nullopt;
  const ThreadId leader = thread_to_blame_for_hang(dump);
  const bool leader_waits =
      blocked.contains(leader) && dump.threads.at(leader).head.waiting_in != SyncOp::kNone;
  return leader_waits ? leader : *writers->begin();
}

}  // namespace ptmon::decoder
