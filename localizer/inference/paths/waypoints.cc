#include "localizer/inference/paths/waypoints.h"

#include <algorithm>
#include <utility>

namespace ptmon::inference::paths {
namespace {

using format::SyncOp;

constexpr size_t kMostWaypoints = 2500;
// Before the first thread is created nothing can race, but shared objects are allocated then.
constexpr size_t kMostEarlyWaypoints = 400;

bool completes(const decoder::Call& call, const decoder::Call& before) {
  return call.return_addresses[0] == before.return_addresses[0] &&
         ((before.op == SyncOp::kCondWait && call.op == SyncOp::kCondWake) ||
          (before.op == SyncOp::kBarrierArrive && call.op == SyncOp::kBarrierLeave) ||
          (before.op == SyncOp::kFree && call.op == SyncOp::kAlloc));
}

class WaypointList {
 public:
  WaypointList(const decoder::Snapshot& snapshot, const decoder::Dump::Thread& thread)
      : snapshot_(snapshot),
        sleeps_(thread.blocking_calls),
        recorded_(kinds_recorded(snapshot.dump())),
        has_lost_sleeps_(thread.blocking_calls_lost > 0),
        is_early_(thread.head.number == 1) {}

  void add(const decoder::Call& call) {
    add_sleeps_before(call.sequence);
    follows_gap_ |= call.follows_gap;
    if (call.op == SyncOp::kStart || call.op == SyncOp::kEnd || call.op == SyncOp::kOnce) return;
    if (!all_.empty() && all_.back().call != nullptr && all_.back().completion == nullptr &&
        completes(call, *all_.back().call)) {
      all_.back().completion = &call;
      all_.back().left_after = call.time.begin;
      return;
    }
    const bool is_recorded_late =
        decoder::takes_lock(call.op) || call.op == SyncOp::kJoin || call.op == SyncOp::kAlloc;
    push({.reached_by = call.time.end,
          .left_after = call.time.begin,
          .return_address = in_program(call.return_addresses[0]),
          .call = &call,
          .may_be_unfinished = !is_recorded_late});
    if (call.op == SyncOp::kCreate && std::exchange(is_early_, false))
      keep_latest(kMostEarlyWaypoints);
  }

  void add_sleeps_before(uint64_t sequence) {
    for (; !sleeps_.empty() && sleeps_[0].sequence <= sequence; sleeps_ = sleeps_.subspan(1)) {
      const format::BlockingCall& sleep = sleeps_[0];
      push({.reached_by = sleep.entered,
            .left_after = std::max(sleep.entered, sleep.left),
            .return_address = in_program(sleep.site),
            .may_be_unfinished = sleep.left == 0});
      has_lost_sleeps_ = false;
    }
  }

  // A sample is a waypoint only if it is certain between which two calls it falls.
  void add_sample(const format::Sample& sample) {
    const auto next = std::ranges::upper_bound(all_, sample.time, {}, &Waypoint::left_after);
    if (next == all_.begin() || in_program(sample.registers.pc()) == 0) return;
    const Waypoint& before = next[-1];
    const bool is_certain =
        before.instruction == 0 && before.reached_by <= sample.time &&
        (next == all_.end() || (next->reached_by > sample.time && !next->follows_gap));
    if (is_certain)
      all_.insert(next, {.left_after = sample.time,
                         .instruction = sample.registers.pc(),
                         .recorded = next != all_.end() ? next->recorded : recorded_});
  }

  std::vector<Waypoint> take() {
    keep_latest(kMostWaypoints);
    return std::move(all_);
  }

 private:
  [[nodiscard]] uint64_t in_program(uint64_t address) const {
    const auto module = snapshot_.module_at(address);
    return module && !module->is_runtime ? address : 0;
  }

  void push(Waypoint waypoint) {
    waypoint.recorded = recorded_;
    // Locks are not recorded while the process has a single thread.
    if (is_early_) waypoint.recorded &= kAllocating | kThreading;
    if (has_lost_sleeps_) waypoint.recorded &= ~kSleeping & kEveryKind;
    waypoint.follows_gap = std::exchange(follows_gap_, false);
    all_.push_back(std::move(waypoint));
  }

  void keep_latest(size_t count) {
    if (all_.size() <= count) return;
    all_.erase(all_.begin(), all_.end() - static_cast<ptrdiff_t>(count));
    all_[0].follows_gap = true;
  }

  const decoder::Snapshot& snapshot_;
  std::span<const format::BlockingCall> sleeps_;
  CallKinds recorded_;
  bool has_lost_sleeps_;
  bool is_early_;
  bool follows_gap_ = false;
  std::vector<Waypoint> all_;
};

}  // namespace

CallKinds kinds_recorded(const decoder::Dump& dump) {
  if ((dump.cost.sources & format::kSync) == 0) return 0;
  // Dumps of earlier releases have no records of sleeps.
  return dump.has_blocking_calls ? kEveryKind : kEveryKind & ~kSleeping;
}

void note_held_locks(std::span<Waypoint> waypoints) {
  // A lock whose release was not recorded must not make the lists grow without end.
  constexpr size_t kMostHeld = 16;
  std::vector<const decoder::Call*> held;
  for (Waypoint& waypoint : waypoints) {
    if (waypoint.follows_gap) held.clear();
    waypoint.held = held;
    const decoder::Call* call = waypoint.call;
    if (call != nullptr && decoder::takes_lock(call->op) && held.size() < kMostHeld)
      held.push_back(call);
    if (call == nullptr || !decoder::releases_lock(call->op)) continue;
    const auto taking =
        std::ranges::find(held.rbegin(), held.rend(), call->object, &decoder::Call::object);
    if (taking != held.rend()) held.erase(std::prev(taking.base()));
  }
}

std::vector<Waypoint> waypoints_of(const decoder::Snapshot& snapshot,
                                   const decoder::Dump::Thread& thread) {
  WaypointList list(snapshot, thread);
  for (const decoder::Call* call : snapshot.calls().calls_of(thread.head.number)) list.add(*call);
  list.add_sleeps_before(format::kForever);
  const std::vector<format::Sample>& samples = snapshot.dump().samples;
  for (auto sample = samples.rbegin(); sample != samples.rend(); ++sample) {
    if (sample->thread == thread.head.number) list.add_sample(*sample);
  }
  return list.take();
}

}  // namespace ptmon::inference::paths
