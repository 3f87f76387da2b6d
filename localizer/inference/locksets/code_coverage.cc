#include "localizer/inference/locksets/code_coverage.h"

#include <algorithm>
#include <utility>

#include "localizer/inference/paths/recorded_imports.h"

namespace ptmon::locksets {
namespace {

using format::SyncOp;

// A call more than a second before a crash says nothing about what the service was doing.
constexpr uint64_t kLately = 1'000'000'000;

// The blocks that follow `from` by one edge or more, without entering `barrier`.
std::vector<bool> reached_from(const Summary& summary, uint32_t from,
                               uint32_t barrier = UINT32_MAX) {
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

CodeCoverage::CodeCoverage(const decoder::Snapshot& snapshot, const decoder::Symptom& symptom,
                           const Program& program, LockSets& lock_sets)
    : program_(program),
      lock_sets_(lock_sets),
      has_rings_((snapshot.dump().cost.sources & format::kSync) != 0) {
  const uint64_t since =
      symptom.is_hang ? 0 : earlier_by(snapshot.dump().process.dumped_at, kLately);
  for (const auto& [number, thread] : snapshot.dump().threads) {
    add_calls(snapshot, thread, since);
    if (thread.head.ended_at == 0)
      add_frames(number, number == symptom.thread ? symptom.frames : snapshot.stack_of(number));
  }
}

void CodeCoverage::add(uint64_t address, CoveredPoint covered) {
  const Routine* routine = program_.routine_at(address);
  const auto block =
      routine != nullptr ? routine->summary->block_at(address - routine->bias) : std::nullopt;
  if (!block) return;
  covered.address = address - routine->bias;
  covered.block = *block;
  by_routine_[routine].push_back(std::move(covered));
}

Lock CodeCoverage::lock_taken_at(uint64_t return_address, bool is_shared) {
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

void CodeCoverage::add_calls(const decoder::Snapshot& snapshot, const decoder::Dump::Thread& thread,
                             uint64_t since) {
  const auto calls = snapshot.calls().calls_of(thread.head.number);
  // A ring keeps the calls of start-up for good, so only those after its last gap are recent. Those
  // before the first thread was created raced with nothing.
  auto first = std::find_if(calls.rbegin(), calls.rend(), [](const decoder::Call* call) {
                 return call->follows_gap;
               }).base();
  if (first == calls.begin() && thread.head.number == 1)
    first = std::ranges::find(calls, SyncOp::kCreate, &decoder::Call::op);
  std::map<uint64_t, Lock> held;
  std::map<std::pair<uint64_t, std::set<Name>>, CoveredPoint> latest;
  for (const decoder::Call* call : std::span(first, calls.end())) {
    const uint64_t site = call->return_addresses[0];
    CoveredPoint covered{.thread = call->thread};
    std::set<Name> names;
    for (const auto& [address, lock] : held) {
      covered.held.push_back(lock);
      names.insert(lock.name);
    }
    if (call->time.end >= since) latest[{site, names}] = std::move(covered);
    if (decoder::takes_lock(call->op))
      held[call->object] = lock_taken_at(site, call->op == SyncOp::kReadLock);
    // An unlock without its lock: the ring began in a critical section, so some lock was held so
    // far.
    if (decoder::releases_lock(call->op) && held.erase(call->object) == 0) {
      for (auto& [key, earlier] : latest) earlier.held.emplace_back();
    }
  }
  for (auto& [key, covered] : latest) add(key.first - 1, std::move(covered));
  std::set<uint64_t> sleeps;
  for (const format::BlockingCall& sleep : thread.blocking_calls) {
    const uint64_t end = sleep.left != 0 ? sleep.left : snapshot.dump().process.dumped_at;
    if (end >= since) sleeps.insert(sleep.site);
  }
  for (const uint64_t site : sleeps) add(site - 1, {.thread = thread.head.number});
}

void CodeCoverage::add_frames(ThreadId thread, std::span<const x86::Frame> frames) {
  std::vector<uint64_t> stack;
  for (const x86::Frame& frame : frames) stack.push_back(frame.site());
  for (auto frame = stack.begin(); frame != stack.end(); ++frame) {
    const std::vector<uint64_t> callers(frame + 1, stack.end());
    add(*frame, {0, 0, thread, held_along(callers), true, callers});
  }
}

std::vector<Lock> CodeCoverage::held_along(std::span<const uint64_t> stack) {
  LockState state;
  uint32_t when = 0;
  std::optional<StatementRef> caller;
  for (auto address = stack.rbegin(); address != stack.rend(); ++address) {
    const Routine* routine = program_.routine_at(*address);
    const LockState own =
        routine != nullptr ? lock_sets_.before(*routine, *address - routine->bias) : LockState();
    const auto named = [&](const Lock& lock) {
      return caller ? in_callers_terms(lock, caller->stmt()) : lock;
    };
    for (const Lock& lock : own.released()) state.release(named(lock), ++when);
    for (const Lock& lock : own.held()) state.acquire(named(lock), ++when);
    caller = program_.call_at(*address);
  }
  return state.held();
}

std::span<const CoveredPoint> CodeCoverage::in(const Routine& routine) const {
  const auto found = by_routine_.find(&routine);
  return found != by_routine_.end() ? std::span(found->second) : std::span<const CoveredPoint>();
}

bool CodeCoverage::is_barrier(StatementRef stmt) {
  const Statement& call = stmt.stmt();
  if (call.kind != Statement::Kind::kCall || call.is_tail_call) return false;
  const bool is_seen = std::ranges::any_of(in(*stmt.routine), [&](const CoveredPoint& covered) {
    return covered.address - call.address < call.length;
  });
  if (is_seen) return false;
  if (const Routine* callee = stmt.routine->callees[stmt.index])
    return !passable(*callee).can_return;
  return (inference::paths::kind_of(call.import) &
          (inference::paths::kLocking | inference::paths::kAllocating)) != 0;
}

bool CodeCoverage::has_barrier(const Routine& routine, uint32_t first_stmt, uint32_t end_stmt) {
  for (uint32_t index = first_stmt; index < end_stmt; ++index) {
    if (is_barrier({&routine, index})) return true;
  }
  return false;
}

// A path begins at the entry or at a covered point, and ends at a return or at a covered point.
const CodeCoverage::Passable& CodeCoverage::passable(const Routine& routine) {
  constexpr int kDeepest = 200;
  const auto [entry, is_new] = passable_.try_emplace(&routine);
  if (!is_new) return entry->second;
  const std::vector<Summary::Block>& blocks = routine.summary->blocks;
  Passable result{std::vector<bool>(blocks.size()), std::vector<bool>(blocks.size()), false};
  std::vector<bool> is_open(blocks.size(), true);
  std::vector<bool> has_covered_point(blocks.size());
  for (const CoveredPoint& covered : in(routine)) has_covered_point[covered.block] = true;
  ++depth_;
  for (uint32_t id = 0; id < blocks.size() && depth_ < kDeepest; ++id)
    is_open[id] =
        has_covered_point[id] || !has_barrier(routine, blocks[id].first_stmt, blocks[id].end_stmt);
  --depth_;
  for (bool has_changed = true; std::exchange(has_changed, false);) {
    const auto mark = [&](std::vector<bool>& marks, uint32_t id) {
      has_changed |= !marks[id];
      marks[id] = true;
    };
    for (uint32_t id = 0; id < blocks.size(); ++id) {
      if (id == 0 || has_covered_point[id]) mark(result.entered, id);
      for (const uint32_t next : blocks[id].successors) {
        if (result.entered[id] && is_open[id]) mark(result.entered, next);
      }
    }
    for (auto id = static_cast<uint32_t>(blocks.size()); id-- > 0;) {
      const auto goes_on = [&](uint32_t next) { return is_open[next] && result.left[next]; };
      if (blocks[id].returns || has_covered_point[id] ||
          std::ranges::any_of(blocks[id].successors, goes_on))
        mark(result.left, id);
    }
  }
  for (uint32_t id = 0; id < blocks.size(); ++id)
    result.can_return |= blocks[id].returns && result.entered[id] && is_open[id];
  result.can_return |= blocks.empty();
  return passable_[&routine] = std::move(result);
}

bool CodeCoverage::allow(StatementRef stmt) {
  if (!has_rings_) return true;
  const Passable& paths = passable(*stmt.routine);
  const uint32_t id = stmt.stmt().block;
  const Summary::Block& block = stmt.routine->summary->blocks[id];
  if (std::ranges::count(in(*stmt.routine), id, &CoveredPoint::block) > 0) return true;
  return paths.entered[id] && paths.left[id] &&
         !has_barrier(*stmt.routine, block.first_stmt, stmt.index) &&
         !has_barrier(*stmt.routine, stmt.index + 1, block.end_stmt);
}

bool CodeCoverage::shares_loop(const CoveredPoint& covered, StatementRef stmt) {
  const Summary& summary = *stmt.routine->summary;
  const uint32_t id = stmt.stmt().block;
  return reached_from(summary, id)[covered.block] && reached_from(summary, covered.block)[id];
}

bool CodeCoverage::implies(const CoveredPoint& covered, StatementRef stmt) {
  const Summary& summary = *stmt.routine->summary;
  const uint32_t id = stmt.stmt().block;
  if (id == covered.block) return true;
  const std::vector<bool> onward = reached_from(summary, covered.block, id);
  const bool can_follow = reached_from(summary, covered.block)[id];
  const bool must_follow = can_follow && !onward[covered.block] &&
                           !summary.blocks[covered.block].returns &&
                           !has_return_among(summary, onward);
  // In `setup(); for (;;) wait();` the call of `setup` must have run, but perhaps days ago.
  const bool must_precede =
      (id == 0 || (covered.block != 0 && !reached_from(summary, 0, id)[covered.block])) &&
      (can_follow || !onward[covered.block]);
  return must_precede || (must_follow && (!covered.is_frame || shares_loop(covered, stmt)));
}

bool CodeCoverage::is_unconditional(StatementRef stmt) {
  const Summary& summary = *stmt.routine->summary;
  const uint32_t id = stmt.stmt().block;
  return id == 0 ||
         (!summary.blocks[0].returns && !has_return_among(summary, reached_from(summary, 0, id)));
}

}  // namespace ptmon::locksets
