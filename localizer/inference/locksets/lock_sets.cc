#include "localizer/inference/locksets/lock_sets.h"

#include <algorithm>

namespace ptmon::locksets {
namespace {

constexpr int kDeepestCall = 400;

Lock lock_at(const Pointer& pointer, bool is_shared) {
  const bool is_callers = pointer.lock == kNoName && !pointer.is_indirect &&
                          pointer.origin == Pointer::Origin::kParameter;
  return {pointer.lock, is_callers ? pointer.parameter : Lock::kNoParameter,
          pointer.is_lock_pointed_to, is_shared};
}

void add_new(const std::vector<Lock>& locks, std::vector<Lock>& all) {
  for (const Lock& lock : locks) {
    if (!lock.is_absent &&
        std::ranges::none_of(all, [&](const Lock& known) { return known.is(lock); }))
      all.push_back(lock);
  }
}

bool calls(const Summary& summary, uint32_t block, std::string_view import) {
  const auto stmts = summary.stmts.begin();
  return std::any_of(stmts + summary.blocks[block].first_stmt,
                     stmts + summary.blocks[block].end_stmt,
                     [&](const Statement& stmt) { return stmt.import == import; });
}

// `static T x = make();` compiles to `if (guard_acquire()) { make(); guard_release(); }`. Returns
// whether `next` is the branch that skips all that, on which the guard was never granted.
bool is_past_first_use(const Summary& summary, uint32_t block, uint32_t next) {
  if (!calls(summary, block, "__cxa_guard_acquire")) return false;
  std::set<uint32_t> ahead{next};
  for (const uint32_t id : ahead) {
    if (calls(summary, id, "__cxa_guard_release")) return false;
    for (const uint32_t successor : summary.blocks[id].successors) {
      if (successor > id) ahead.insert(successor);
    }
  }
  return true;
}

}  // namespace

Lock in_callers_terms(const Lock& lock, const Statement& call) {
  if (lock.parameter == Lock::kNoParameter) return lock;
  if (lock.parameter >= call.pointers.size()) return {.is_shared = lock.is_shared};
  return lock_at(call.pointers[lock.parameter], lock.is_shared);
}

std::vector<Lock> LockState::with_balance(int balance) const {
  std::vector<Lock> locks;
  for (const Entry& entry : entries_) {
    if (entry.balance == balance) locks.push_back(entry.lock);
  }
  return locks;
}

LockState::Entry* LockState::find(const Lock& lock) {
  const auto found =
      std::ranges::find_if(entries_, [&](const Entry& entry) { return entry.lock.is(lock); });
  return found != entries_.end() ? &*found : nullptr;
}

// A second acquisition counts for nothing, since it is mostly `if (trylock(m)) lock(m);`.
void LockState::acquire(const Lock& lock, uint32_t when) {
  Entry* entry = find(lock);
  if (entry == nullptr) return entries_.push_back({lock, 1, when});
  *entry = {lock, std::min(entry->balance + 1, 1), when};
}

void LockState::release(const Lock& lock, uint32_t when) {
  Entry* entry = find(lock);
  // In `lock(&t->m); unlock(saved);` the two calls know one lock by different names, or by none.
  if (entry == nullptr || entry->balance != 1) {
    Entry* latest = nullptr;
    for (Entry& other : entries_) {
      if (other.balance == 1 && !(other.lock.is_known_exactly() && lock.is_known_exactly()) &&
          (latest == nullptr || latest->when <= other.when))
        latest = &other;
    }
    if (latest != nullptr && (entry == nullptr || lock.name == kNoName)) entry = latest;
  }
  if (entry == nullptr) return entries_.push_back({lock, -1, when});
  entry->balance = std::min(entry->balance, 0);
  entry->when = when;
}

void LockState::merge(const LockState& other) {
  for (const Entry& theirs : other.entries_) {
    Entry* ours = find(theirs.lock);
    if (ours == nullptr) {
      entries_.push_back(theirs);
    } else if (ours->when < theirs.when) {
      *ours = theirs;
    }
  }
}

void LockSets::apply(StatementRef call, LockState& state, Effect* effect) {
  const Statement& stmt = call.stmt();
  if (stmt.kind != Statement::Kind::kCall) return;
  const auto acquire = [&](const Lock& lock) {
    state.acquire(lock, call.index);
    if (effect != nullptr) effect->taken.insert(lock.name);
  };
  const x86::LockEffect direct = x86::lock_effect_of(stmt.import);
  // The initializer of a static variable needs no other lock, so its guard stands for any lock.
  const Pointer lock_pointer =
      stmt.import.starts_with("__cxa_guard") ? Pointer() : stmt.pointers[0];
  if (direct == x86::LockEffect::kReleases) {
    state.release(lock_at(lock_pointer, false), call.index);
  } else if (direct != x86::LockEffect::kNone) {
    Lock lock = lock_at(lock_pointer, direct == x86::LockEffect::kAcquiresShared);
    lock.guards_first_use = stmt.import.starts_with("__cxa_guard");
    acquire(lock);
  } else if (const Routine* callee = call.routine->callees[call.index]) {
    const Effect& inner = effect_of(*callee);
    for (const Lock& lock : inner.released) state.release(in_callers_terms(lock, stmt), call.index);
    for (const Lock& lock : inner.acquired) acquire(in_callers_terms(lock, stmt));
    if (effect != nullptr) effect->taken.insert(inner.taken.begin(), inner.taken.end());
  }
  for (const Lock& lock : effect != nullptr ? state.released() : std::vector<Lock>())
    effect->expected.insert(lock.name);
}

// After `if (m) lock(m);` a compiler may copy all that follows for the case without a lock. Returns
// that absent lock if `next` is the start of such a copy.
std::optional<Lock> LockSets::lock_skipped_after(const Routine& routine, uint32_t block,
                                                 uint32_t next) {
  const Summary::Block& test = routine.summary->blocks[block];
  for (const uint32_t other : test.tested != kNoName ? test.successors : std::vector<uint32_t>()) {
    const Summary::Block& taking = routine.summary->blocks[other];
    LockState state;
    for (uint32_t index = taking.first_stmt; other != next && index < taking.end_stmt; ++index) {
      apply({&routine, index}, state, nullptr);
      if (std::ranges::count(state.held(), test.tested, &Lock::name) > 0)
        return Lock{.name = test.tested, .is_pointed_to = true, .is_absent = true};
    }
  }
  return std::nullopt;
}

const LockSets::Analysis& LockSets::analyse(const Routine& routine) {
  // A recursive call finds the analysis still empty, and so has no effect.
  const auto [entry, is_new] = analyses_.try_emplace(&routine);
  Analysis& analysis = entry->second;
  if (!is_new) return analysis;
  const std::vector<Summary::Block>& blocks = routine.summary->blocks;
  analysis.block_entries.resize(blocks.size());
  if (depth_ == kDeepestCall) return analysis;
  ++depth_;
  Effect effect;
  for (uint32_t id = 0; id < blocks.size(); ++id) {
    LockState state = analysis.block_entries[id];
    // The tail call in `if (done) return unlock(m);` has no effect on the path that goes on.
    LockState going_on = state;
    for (uint32_t index = blocks[id].first_stmt; index < blocks[id].end_stmt; ++index) {
      apply({&routine, index}, state, &effect);
      if (!routine.summary->stmts[index].is_tail_call) going_on = state;
    }
    for (const uint32_t next : blocks[id].successors) {
      LockState entering = going_on;
      if (const auto lock = lock_skipped_after(routine, id, next))
        entering.acquire(*lock, blocks[id].end_stmt);
      if (is_past_first_use(*routine.summary, id, next)) entering.release({}, blocks[id].end_stmt);
      if (next > id) analysis.block_entries[next].merge(entering);
    }
    if (!blocks[id].returns) continue;
    add_new(state.held(), effect.acquired);
    add_new(state.released(), effect.released);
  }
  --depth_;
  analysis.effect = std::move(effect);
  return analysis;
}

const LockSets::Effect& LockSets::effect_of(const Routine& routine) {
  return analyse(routine).effect;
}

LockState LockSets::before(StatementRef stmt) { return before(*stmt.routine, stmt.stmt().address); }

LockState LockSets::before(const Routine& routine, uint64_t address_in_file) {
  const auto id = routine.summary->block_at(address_in_file);
  if (!id) return {};
  const Summary::Block& block = routine.summary->blocks[*id];
  LockState state = analyse(routine).block_entries[*id];
  for (uint32_t index = block.first_stmt; index < block.end_stmt; ++index) {
    const Statement& stmt = routine.summary->stmts[index];
    if (stmt.address + stmt.length <= address_in_file) apply({&routine, index}, state, nullptr);
  }
  return state;
}

}  // namespace ptmon::locksets
