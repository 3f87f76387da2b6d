#include "localizer/inference/locksets/footprints.h"

#include <algorithm>
#include <utility>

#include "localizer/inference/paths/recorded_imports.h"

namespace ptmon::locksets {
namespace {

using format::SyncOp;

// A call longer before a crash than this says nothing about what the service was doing.
constexpr uint64_t kLately = 1'000'000'000;

// The blocks that follow `from` by one edge or more. A way ends at `barrier`, without it.
std::vector<bool> reached_from(const Summary& summary, uint32_t from, uint32_t barrier) {
  std::vector<bool> reached(summary.blocks.size());
  for (std::vector<uint32_t> pending{from}; !pending.empty();) {
    const uint32_t id = pending.back();
    pending.pop_back();
    for (const uint32_t next : summary.blocks[id].successors) {
      if (next == barrier || reached[next]) continue;
      reached[next] = true;
      pending.push_back(next);
    }
  }
  return reached;
}

bool has_return_among(const Summary& summary, const std::vector<bool>& blocks) {
  for (uint32_t id = 0; id < blocks.size(); ++id) {
    if (blocks[id] && summary.blocks[id].returns) return true;
  }
  return false;
}

}  // namespace

Footprints::Footprints(const decoder::Snapshot& snapshot, const decoder::Symptom& symptom,
                       const Program& program, LockSets& lock_sets)
    : program_(program),
      lock_sets_(lock_sets),
      has_rings_((snapshot.dump().cost.sources & format::kSync) != 0) {
  const uint64_t now = snapshot.dump().process.dumped_at;
  std::map<ThreadId, std::vector<const decoder::Call*>> calls;
  for (const decoder::Call& call : snapshot.calls().calls()) calls[call.thread].push_back(&call);
  for (const auto& [number, thread] : snapshot.dump().threads) {
    add_calls(snapshot, thread, std::move(calls[number]),
              symptom.is_hang ? 0 : now - std::min(now, kLately));
    if (thread.head.ended_at == 0)
      add_frames(number, number == symptom.thread ? symptom.frames : snapshot.stack_of(number),
                 now);
  }
}

void Footprints::add(uint64_t address, Footprint footprint) {
  const Routine* routine = program_.routine_at(address);
  const auto block =
      routine != nullptr ? routine->summary->block_at(address - routine->bias) : std::nullopt;
  if (!block) return;
  footprint.address = address - routine->bias;
  footprint.block = *block;
  by_routine_[routine].push_back(std::move(footprint));
}

Lock Footprints::lock_taken_at(uint64_t return_address, bool is_shared) {
  const auto [entry, is_new] = locks_by_site_.try_emplace(return_address);
  if (const auto call = is_new ? program_.call_at(return_address - 1) : std::nullopt) {
    const std::vector<Lock> before = lock_sets_.before(*call).held();
    for (const Lock& lock :
         lock_sets_.before(*call->routine, return_address - call->routine->bias).held()) {
      if (std::ranges::none_of(before, [&](const Lock& known) { return known.is(lock); }))
        entry->second = lock;
    }
  }
  return {entry->second.name, Lock::kNoParameter, entry->second.is_pointed_to, is_shared};
}

void Footprints::add_calls(const decoder::Snapshot& snapshot, const decoder::Dump::Thread& thread,
                           std::vector<const decoder::Call*> calls, uint64_t since) {
  std::ranges::sort(calls, {}, &decoder::Call::sequence);
  // The calls of start-up are kept for good, and those before the first thread raced with nothing.
  auto first = std::find_if(calls.rbegin(), calls.rend(), [](const decoder::Call* call) {
                 return call->follows_gap;
               }).base();
  if (first == calls.begin() && thread.head.number == 1)
    first = std::ranges::find(calls, SyncOp::kCreate, &decoder::Call::op);
  std::map<uint64_t, Lock> held;
  std::map<std::pair<uint64_t, std::set<Name>>, Footprint> latest;
  for (const decoder::Call* call : std::span(first, calls.end())) {
    const uint64_t site = call->return_addresses[0];
    Footprint footprint{.thread = call->thread, .time = call->time, .held = {}};
    std::set<Name> names;
    for (const auto& [address, lock] : held) {
      footprint.held.push_back(lock);
      names.insert(lock.name);
    }
    if (call->time.end >= since) latest[{site, names}] = std::move(footprint);
    if (decoder::takes_lock(call->op))
      held[call->object] = lock_taken_at(site, call->op == SyncOp::kReadLock);
    // The ring began inside a critical section, so a lock of some name was held until now.
    if (decoder::releases_lock(call->op) && held.erase(call->object) == 0) {
      for (auto& [key, earlier] : latest) earlier.held.emplace_back();
    }
  }
  for (auto& [key, footprint] : latest) add(key.first - 1, std::move(footprint));
  std::map<uint64_t, Interval> sleeps;
  for (const format::BlockingCall& sleep : thread.blocking_calls) {
    const uint64_t end = sleep.left != 0 ? sleep.left : snapshot.dump().process.dumped_at;
    if (end >= since) sleeps[sleep.site] = {sleep.entered, end};
  }
  for (const auto& [site, time] : sleeps)
    add(site - 1, {.thread = thread.head.number, .time = time, .held = {}});
}

void Footprints::add_frames(ThreadId thread, std::span<const x86::Frame> frames, uint64_t time) {
  std::vector<uint64_t> stack;
  for (const x86::Frame& frame : frames) stack.push_back(frame.site());
  for (auto frame = stack.begin(); frame != stack.end(); ++frame) {
    const std::vector<uint64_t> callers(frame + 1, stack.end());
    add(*frame, {0, 0, thread, {time, time}, held_along(callers), true, callers});
  }
}

std::vector<Lock> Footprints::held_along(std::span<const uint64_t> stack) {
  LockState state;
  uint32_t when = 0;
  std::optional<StepRef> caller;
  for (auto address = stack.rbegin(); address != stack.rend(); ++address) {
    const Routine* routine = program_.routine_at(*address);
    const LockState own =
        routine != nullptr ? lock_sets_.before(*routine, *address - routine->bias) : LockState();
    const auto named = [&](const Lock& lock) {
      return caller ? in_callers_terms(lock, caller->step()) : lock;
    };
    for (const Lock& lock : own.released()) state.release(named(lock), ++when);
    for (const Lock& lock : own.held()) state.acquire(named(lock), ++when);
    caller = program_.call_at(*address);
  }
  return state.held();
}

std::span<const Footprint> Footprints::in(const Routine& routine) const {
  const auto found = by_routine_.find(&routine);
  return found != by_routine_.end() ? std::span(found->second) : std::span<const Footprint>();
}

bool Footprints::is_barrier(StepRef step) {
  const Step& call = step.step();
  if (call.kind != Step::Kind::kCall || call.is_tail_call) return false;
  const bool is_seen = std::ranges::any_of(in(*step.routine), [&](const Footprint& footprint) {
    return footprint.address - call.address < call.length;
  });
  if (is_seen) return false;
  if (const Routine* callee = step.routine->callees[step.index])
    return !passable(*callee).can_return;
  return (inference::paths::kind_of(call.import) &
          (inference::paths::kLocking | inference::paths::kAllocating)) != 0;
}

bool Footprints::has_barrier(const Routine& routine, uint32_t first_step, uint32_t end_step) {
  for (uint32_t index = first_step; index < end_step; ++index) {
    if (is_barrier({&routine, index})) return true;
  }
  return false;
}

// A way begins at the entry or at a footprint, and ends at a return or at a footprint.
const Footprints::Passable& Footprints::passable(const Routine& routine) {
  constexpr int kDeepest = 200;
  const auto [entry, is_new] = passable_.try_emplace(&routine);
  if (!is_new) return entry->second;
  const std::vector<Summary::Block>& blocks = routine.summary->blocks;
  Passable result{std::vector<bool>(blocks.size()), std::vector<bool>(blocks.size()), false};
  std::vector<bool> is_open(blocks.size(), true);
  std::vector<bool> has_footprint(blocks.size());
  for (const Footprint& footprint : in(routine)) has_footprint[footprint.block] = true;
  ++depth_;
  for (uint32_t id = 0; id < blocks.size() && depth_ < kDeepest; ++id)
    is_open[id] =
        has_footprint[id] || !has_barrier(routine, blocks[id].first_step, blocks[id].end_step);
  --depth_;
  for (bool has_changed = true; std::exchange(has_changed, false);) {
    const auto mark = [&](std::vector<bool>& marks, uint32_t id) {
      has_changed |= !marks[id];
      marks[id] = true;
    };
    for (uint32_t id = 0; id < blocks.size(); ++id) {
      if (id == 0 || has_footprint[id]) mark(result.entered, id);
      for (const uint32_t next : blocks[id].successors) {
        if (result.entered[id] && is_open[id]) mark(result.entered, next);
      }
    }
    for (auto id = static_cast<uint32_t>(blocks.size()); id-- > 0;) {
      const auto goes_on = [&](uint32_t next) { return is_open[next] && result.left[next]; };
      if (blocks[id].returns || has_footprint[id] ||
          std::ranges::any_of(blocks[id].successors, goes_on))
        mark(result.left, id);
    }
  }
  for (uint32_t id = 0; id < blocks.size(); ++id)
    result.can_return |= blocks[id].returns && result.entered[id] && is_open[id];
  result.can_return |= blocks.empty();
  return passable_[&routine] = std::move(result);
}

bool Footprints::allow(StepRef step) {
  if (!has_rings_) return true;
  const Passable& ways = passable(*step.routine);
  const uint32_t id = step.step().block;
  const Summary::Block& block = step.routine->summary->blocks[id];
  if (std::ranges::count(in(*step.routine), id, &Footprint::block) > 0) return true;
  return ways.entered[id] && ways.left[id] &&
         !has_barrier(*step.routine, block.first_step, step.index) &&
         !has_barrier(*step.routine, step.index + 1, block.end_step);
}

bool Footprints::shares_loop(const Footprint& footprint, StepRef step) {
  const Summary& summary = *step.routine->summary;
  const uint32_t id = step.step().block;
  return reached_from(summary, id, UINT32_MAX)[footprint.block] &&
         reached_from(summary, footprint.block, UINT32_MAX)[id];
}

bool Footprints::implies(const Footprint& footprint, StepRef step) {
  const Summary& summary = *step.routine->summary;
  const uint32_t id = step.step().block;
  if (id == footprint.block) return true;
  const std::vector<bool> onward = reached_from(summary, footprint.block, id);
  const bool can_follow = reached_from(summary, footprint.block, UINT32_MAX)[id];
  const bool must_follow = can_follow && !onward[footprint.block] &&
                           !summary.blocks[footprint.block].returns &&
                           !has_return_among(summary, onward);
  // What came before a loop may lie far back.
  const bool must_precede =
      (id == 0 || (footprint.block != 0 && !reached_from(summary, 0, id)[footprint.block])) &&
      (can_follow || !onward[footprint.block]);
  return must_precede || (must_follow && (!footprint.is_frame || shares_loop(footprint, step)));
}

bool Footprints::is_unconditional(StepRef step) {
  const Summary& summary = *step.routine->summary;
  const uint32_t id = step.step().block;
  return id == 0 ||
         (!summary.blocks[0].returns && !has_return_among(summary, reached_from(summary, 0, id)));
}

}  // namespace ptmon::locksets
