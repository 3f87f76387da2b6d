#include "localizer/inference/locksets/contexts.h"

#include <algorithm>

#include "localizer/inference/paths/thread_view.h"

namespace ptmon::locksets {
namespace {

using Origin = Pointer::Origin;

constexpr size_t kMostFrames = 1500;  // that one walk visits

// Whether the routine makes or destroys a mutex, perhaps through wrappers.
bool sets_up_lock(const Routine& routine, int depth = 0) {
  constexpr int kDeepestWrapper = 2;
  constexpr size_t kLongestWrapper = 64;  // in instructions
  for (size_t index = 0; index < routine.callees.size(); ++index) {
    const std::string& import = routine.summary->stmts[index].import;
    const Routine* callee = routine.callees[index];
    if (import == "pthread_mutex_init" || import == "pthread_mutex_destroy" ||
        (callee != nullptr && depth < kDeepestWrapper &&
         callee->summary->instructions <= kLongestWrapper && sets_up_lock(*callee, depth + 1)))
      return true;
  }
  return false;
}

}  // namespace

bool Guard::is_among(std::span<const Lock> locks, bool writes) const {
  return std::ranges::any_of(locks, [&](const Lock& lock) {
    return !(writes && lock.is_shared) &&
           (lock.name == name || !lock.is_known_exactly() || !is_only_one);
  });
}

// One routine on a path up from the access, and what is known of the path so far.
struct ContextSearch::Caller {
  StatementRef stmt;
  Pointer pointer;  // the pointer that is accessed, in this routine's terms
  size_t inner = SIZE_MAX;
  bool has_released = false;  // an inner routine has released the lock that this one may hold
  bool takes_guard = false;   // a routine on the path takes the guard, so no caller holds it
  bool is_direct = true;      // if this statement runs, so does the routine of the access
  bool is_allowed = true;     // by the rings
  const CoveredPoint* covered = nullptr;
};

class ContextSearch::CallerWalk {
 public:
  CallerWalk(ContextSearch& search, const FieldAccess& access, const std::optional<Guard>& guard,
             Name global)
      : search_(search), access_(access), guard_(guard), global_(global) {}

  Contexts run() {
    // `init(Queue* q) { q->n = 0; mutex_init(&q->m); }` is a constructor, and needs no lock.
    const Pointer& object = *access_.pointer;
    if (object.origin == Origin::kParameter && !object.is_indirect &&
        sets_up_lock(*access_.stmt.routine))
      return {};
    frames_.push_back({access_.stmt, object});
    size_t next = 0;
    for (; next < frames_.size() && next < kMostFrames; ++next) visit(next);
    if (next < frames_.size()) search_.snapshot_.limits().reach({LimitKind::kCallers, kMostFrames});
    return std::move(result_);
  }

 private:
  [[nodiscard]] bool is_guarded_by(std::span<const Lock> locks) const {
    return guard_ && guard_->is_among(locks, access_.writes);
  }

  bool ends_at(const Caller& frame, std::span<const Lock> locks) {
    if (!is_guarded_by(locks)) return false;
    for (const Lock& lock : locks) result_.guards.emplace_back(lock, frame.stmt.routine);
    return true;
  }

  // Whether the lock is held here, or must be held by the caller, as in `n--; unlock(&m);`.
  bool is_guarded(Caller& frame) {
    if (!guard_) return false;
    const LockState state = search_.lock_sets_.before(frame.stmt);
    const LockSets::Effect& effect = search_.lock_sets_.effect_of(*frame.stmt.routine);
    if (!frame.has_released && ends_at(frame, state.held())) return true;
    if (is_guarded_by(state.held())) frame.has_released = false;
    frame.has_released |= is_guarded_by(state.released());
    if (guard_->name == kNoName) return false;
    if (!frame.has_released && effect.expected.contains(guard_->name))
      return ends_at(frame, std::array{Lock{guard_->name}});
    frame.takes_guard |= effect.taken.contains(guard_->name);
    return false;
  }

  // For `if (m) lock(m); n++; if (m) unlock(m);` compilers copy the code for both cases, and mix
  // the copies. What such a routine holds at a statement is too uncertain to blame it.
  [[nodiscard]] bool tests_for_guard(const Routine& routine) const {
    return guard_ && guard_->name != kNoName &&
           std::ranges::count(routine.summary->blocks, guard_->name, &Summary::Block::tested) > 1 &&
           search_.lock_sets_.effect_of(routine).taken.contains(guard_->name);
  }

  void find_covered_point(Caller& frame) const {
    for (const CoveredPoint& covered : search_.coverage_.in(*frame.stmt.routine)) {
      const bool is_better =
          frame.covered == nullptr || (frame.covered->thread == search_.failing_thread_ &&
                                       covered.thread != search_.failing_thread_);
      if (is_better && frame.is_direct && !is_guarded_by(held_by_callers(covered, frame)) &&
          CodeCoverage::implies(covered, frame.stmt))
        frame.covered = &covered;
    }
  }

  // In `n++; lock(&m); signal(&c);` the recorded signal is under `m`, but `n++` is not. So the
  // ring's locks count only if there are more of them than the routine itself had taken.
  [[nodiscard]] std::vector<Lock> held_by_callers(const CoveredPoint& covered,
                                                  const Caller& frame) const {
    const size_t own =
        covered.is_frame
            ? 0
            : search_.lock_sets_.before(*frame.stmt.routine, covered.address).held().size();
    return covered.held.size() > own ? covered.held : std::vector<Lock>();
  }

  [[nodiscard]] std::vector<uint64_t> stack_up_to(size_t index) const {
    std::vector<uint64_t> stack;
    for (size_t at = index; at != SIZE_MAX; at = frames_[at].inner)
      stack.push_back(frames_[at].stmt.address());
    if (access_.instruction != access_.stmt.address()) stack.push_back(access_.instruction);
    std::ranges::reverse(stack);
    return stack;
  }

  [[nodiscard]] std::vector<const Routine*> routines_up_to(size_t index) const {
    std::vector<const Routine*> routines;
    for (size_t at = index; at != SIZE_MAX; at = frames_[at].inner)
      routines.push_back(frames_[at].stmt.routine);
    std::ranges::reverse(routines);
    return routines;
  }

  // Takes an unguarded path that has reached running code, and keeps the one with the best
  // evidence.
  void offer(size_t index, std::span<const uint64_t> callers) {
    const Caller& frame = frames_[index];
    const RunEvidence run_evidence = !frame.is_allowed          ? RunEvidence::kUnseen
                                     : frame.covered != nullptr ? RunEvidence::kSeen
                                                                : RunEvidence::kSilent;
    if (frame.is_allowed) result_.unguarded_paths.push_back(routines_up_to(index));
    const auto merit = [&](RunEvidence each, const CoveredPoint* covered) {
      return std::pair(each, covered != nullptr && covered->thread != search_.failing_thread_);
    };
    const std::optional<Context>& best = result_.unguarded;
    if (best && merit(run_evidence, frame.covered) <= merit(best->run_evidence, best->covered))
      return;
    Context context{stack_up_to(index), run_evidence,
                    run_evidence == RunEvidence::kSeen ? frame.covered : nullptr};
    context.stack.insert(context.stack.end(), callers.begin(), callers.end());
    result_.unguarded = std::move(context);
  }

  // A path may end at a frame of a stack, if that thread passes the statement in its current loop.
  void offer_running(size_t index) {
    const Caller& frame = frames_[index];
    for (const CoveredPoint& covered : search_.coverage_.in(*frame.stmt.routine)) {
      const bool is_current = index == 0 && CodeCoverage::implies(covered, frame.stmt);
      if (covered.is_frame && (is_current || CodeCoverage::shares_loop(covered, frame.stmt)) &&
          (frame.has_released || !ends_at(frame, covered.held)))
        offer(index, covered.callers);
    }
  }

  [[nodiscard]] bool is_called_through_pointer(const Routine& routine) const {
    return &routine != search_.main_ &&
           (routine.is_named_by_pointer ||
            std::ranges::any_of(routine.vtable_slots, [&](uint32_t slot) {
              return search_.called_slots_.contains(slot);
            }));
  }

  // The target of `lock(&m); cb(x);` is unknown. So a routine that a pointer names counts as called
  // with the lock if any indirect call that could lead there is made with it.
  [[nodiscard]] bool may_be_entered_with_guard(const Caller& frame) const {
    if (!guard_ || frame.takes_guard || frame.has_released) return false;
    const Routine& routine = *frame.stmt.routine;
    const IndirectCalls& guarded = search_.indirect_calls_under(guard_->name);
    return (routine.is_named_by_pointer && guarded.has_plain) ||
           std::ranges::any_of(routine.vtable_slots,
                               [&](uint32_t slot) { return guarded.vtable_slots.contains(slot); });
  }

  void add_guarded(size_t index, bool is_certain = true) {
    if (is_certain) result_.guarded_paths.push_back(routines_up_to(index));
    const RunEvidence run_evidence =
        frames_[index].is_allowed ? RunEvidence::kSilent : RunEvidence::kUnseen;
    if (!result_.guarded || result_.guarded->run_evidence < run_evidence)
      result_.guarded = Context{stack_up_to(index), run_evidence};
  }

  void add_callers(size_t index) {
    const Caller frame = frames_[index];
    const bool is_direct =
        frame.is_direct && (index == 0 || CodeCoverage::is_unconditional(frame.stmt));
    for (const StatementRef& call : frame.stmt.routine->callers) {
      Caller outer = frame;
      outer.stmt = call;
      outer.inner = index;
      outer.is_direct = is_direct;
      outer.pointer = {};
      if (frame.pointer.origin == Origin::kParameter &&
          frame.pointer.parameter < call.stmt().pointers.size()) {
        outer.pointer = call.stmt().pointers[frame.pointer.parameter];
        outer.pointer.is_indirect |= frame.pointer.is_indirect;
        if (frame.pointer.is_indirect) outer.pointer.global = kNoName;
      }
      const std::tuple state(call.address(), outer.pointer.origin, outer.has_released,
                             outer.is_allowed, outer.covered != nullptr);
      if (seen_.insert(state).second) frames_.push_back(outer);
    }
  }

  void visit(size_t index) {
    Caller& frame = frames_[index];
    const Name global = frame.pointer.global;
    result_.reaches_local |= frame.pointer.origin == Origin::kStack && !frame.pointer.is_indirect &&
                             frame.stmt.routine != search_.main_;
    if (search_.is_private(frame.pointer, *frame.stmt.routine) ||
        (global != kNoName && global_ != kNoName && global != global_))
      return;
    frame.is_allowed = frame.is_allowed && search_.coverage_.allow(frame.stmt);
    if (is_guarded(frame)) return add_guarded(index);
    if (tests_for_guard(*frame.stmt.routine)) return add_guarded(index, false);
    if (frame.is_allowed) find_covered_point(frame);
    offer_running(index);
    const Routine& routine = *frame.stmt.routine;
    if (search_.thread_routines_.contains(&routine)) {
      offer(index, {});
    } else if (is_called_through_pointer(routine)) {
      may_be_entered_with_guard(frame) ? add_guarded(index, false) : offer(index, {});
    }
    add_callers(index);
  }

  ContextSearch& search_;
  const FieldAccess& access_;
  const std::optional<Guard>& guard_;
  Name global_;
  std::vector<Caller> frames_;
  std::set<std::tuple<uint64_t, Origin, bool, bool, bool>> seen_;
  Contexts result_;
};

ContextSearch::ContextSearch(const decoder::Snapshot& snapshot, const Program& program,
                             LockSets& lock_sets, CodeCoverage& coverage, ThreadId failing_thread)
    : snapshot_(snapshot),
      program_(program),
      lock_sets_(lock_sets),
      coverage_(coverage),
      failing_thread_(failing_thread) {
  for (const auto& [number, thread] : snapshot.dump().threads) {
    const Routine* routine =
        program.routine_at(inference::paths::routine_of(snapshot, thread.head));
    if (thread.head.start_routine == 0) {
      main_ = routine;
    } else {
      thread_routines_.insert(routine);
    }
  }
  for (const Routine& routine : program.routines()) {
    for (const Statement& stmt : routine.summary->stmts) {
      if (stmt.vtable_slot) called_slots_.insert(*stmt.vtable_slot);
    }
  }
}

// Whether no other thread can have the object: it is a local, or comes straight from an allocator
// or a factory. But `int main() { Server s; s.run(); }` shares its local with every thread.
bool ContextSearch::is_private(const Pointer& pointer, const Routine& routine, int depth) {
  constexpr int kDeepestFactory = 6;
  if (pointer.origin == Origin::kStack) return !pointer.is_indirect && &routine != main_;
  if (pointer.origin != Origin::kResult) return pointer.origin == Origin::kNewBlock;
  if (pointer.callee == 0 || depth == kDeepestFactory) return false;
  uint64_t entry = routine.bias + pointer.callee;
  if (pointer.is_callee_in_variable) entry = snapshot_.read(entry, sizeof entry).value_or(0);
  const Routine* callee = program_.routine_at(entry);
  if (callee == nullptr)
    return x86::effect_of(snapshot_.routine_name_at(entry)) == x86::CallEffect::kAllocates;
  if (!returns_new_block_.try_emplace(callee, false).second) return returns_new_block_[callee];
  const std::vector<Pointer>& results = callee->summary->results;
  return returns_new_block_[callee] =
             !results.empty() && std::ranges::all_of(results, [&](const Pointer& result) {
               return !result.is_indirect && is_private(result, *callee, depth + 1);
             });
}

const ContextSearch::IndirectCalls& ContextSearch::indirect_calls_under(Name lock) {
  const auto [entry, is_new] = indirect_calls_.try_emplace(lock);
  IndirectCalls& calls = entry->second;
  if (!is_new) return calls;
  std::vector<const Routine*> pending;
  const auto add_calls = [&](const Routine& routine, bool is_entered_with_lock) {
    const auto has_lock = [&](const std::vector<Lock>& locks) {
      return std::ranges::count(locks, lock, &Lock::name) > 0;
    };
    for (uint32_t index = 0; index < routine.callees.size(); ++index) {
      const Statement& stmt = routine.summary->stmts[index];
      const Routine* callee = routine.callees[index];
      if (callee == nullptr && !stmt.is_indirect_call()) continue;
      const LockState state = lock_sets_.before({&routine, index});
      if (is_entered_with_lock ? has_lock(state.released()) : !has_lock(state.held())) continue;
      if (callee != nullptr && calls.entered.insert(callee).second) pending.push_back(callee);
      if (callee == nullptr && stmt.vtable_slot) calls.vtable_slots.insert(*stmt.vtable_slot);
      calls.has_plain |= callee == nullptr && !stmt.vtable_slot;
    }
  };
  for (const Routine& routine : program_.routines()) {
    if (lock_sets_.effect_of(routine).taken.contains(lock)) add_calls(routine, false);
  }
  for (size_t next = 0; next < pending.size(); ++next) add_calls(*pending[next], true);
  return calls;
}

Contexts ContextSearch::of(const FieldAccess& access, const std::optional<Guard>& guard,
                           Name global) {
  return CallerWalk(*this, access, guard, global).run();
}

}  // namespace ptmon::locksets
