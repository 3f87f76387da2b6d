#include "localizer/inference/locksets/discipline.h"

#include <algorithm>
#include <utility>

namespace ptmon::locksets {
namespace {

constexpr size_t kMostAccesses = 400;  // to one field
// If more paths than this lack the lock, and also more than one in six, they are no oversight. A
// statistics counter that is read everywhere without its lock is one example.
constexpr size_t kMostCulprits = 3;

// Counts the routines that decide whether the lock is held. A guarded path counts for the routine
// that takes the lock. An unguarded one counts for its innermost routine that lies on no guarded
// path. So if `put` calls `link` under the lock and `steal` calls it without, `steal` is the
// culprit.
class Tally {
 public:
  void add(const Contexts& contexts, bool writes, bool is_atomic) {
    has_local_ |= contexts.reaches_local;
    // An atomic access needs no lock, whichever it happens to hold.
    if (is_atomic) return;
    for (const std::vector<const Routine*>& path : contexts.guarded_paths) {
      holders_.insert(path.back());
      helpers_.insert(path.begin(), path.end() - 1);
    }
    const bool is_unguarded = !contexts.unguarded_paths.empty();
    unguarded_accesses_ += is_unguarded ? 1 : 0;
    guarded_accesses_ += !is_unguarded && !contexts.guarded_paths.empty() ? 1 : 0;
    has_live_write_ |=
        writes && contexts.guarded && contexts.guarded->run_evidence >= RunEvidence::kSilent;
    unguarded_.insert(unguarded_.end(), contexts.unguarded_paths.begin(),
                      contexts.unguarded_paths.end());
  }

  [[nodiscard]] bool has_local() const { return has_local_; }

  // `is_of_guarded_kind` says that the lock is meant for the failing thread's object.
  [[nodiscard]] Discipline of(std::string guard, bool is_of_guarded_kind, bool has_written) const {
    std::set<const Routine*> culprits;
    for (const std::vector<const Routine*>& path : unguarded_) {
      culprits.insert(*std::find_if(path.begin(), path.end() - 1, [&](const Routine* routine) {
        return !helpers_.contains(routine);
      }));
    }
    // Every field is accessed under some lock now and then. So unless one path alone is at fault,
    // half of the accesses must always hold the lock, and three in four if it may be meant for
    // other objects.
    const size_t majority = is_of_guarded_kind ? 1 : 3;
    const bool is_exclusive =
        culprits.size() <= 1 || majority * unguarded_accesses_ <= guarded_accesses_;
    const size_t most_culprits =
        std::max(std::min(holders_.size(), kMostCulprits), holders_.size() / 5);
    return {std::move(guard), holders_.size(), holders_.size() + culprits.size(),
            (has_live_write_ || has_written) && is_exclusive && culprits.size() <= most_culprits};
  }

 private:
  std::set<const Routine*> holders_;
  std::set<const Routine*> helpers_;
  std::vector<std::vector<const Routine*>> unguarded_;
  size_t unguarded_accesses_ = 0;
  size_t guarded_accesses_ = 0;
  bool has_live_write_ = false;
  bool has_local_ = false;
};

bool lies_beside(const Field& field, std::string_view lock) {
  return std::ranges::any_of(
      field.owners, [&](const std::string& owner) { return lock.starts_with(owner + "::"); });
}

// Whether one lock must serve all accesses. A global is one object, and `Cache::m` is there for
// every `Cache::size`.
bool is_tied(const Field& field, std::string_view lock) {
  return field.global != kNoName || lies_beside(field, lock);
}

// Whether the lock's place says that it is for the field: both are globals, or in one record.
bool is_meant_for(const Field& field, std::string_view lock) {
  return (field.global != kNoName && lock.find("::") == lock.npos) || lies_beside(field, lock);
}

Discipline judge(const Tally& tally, const Field& field, const std::string& name,
                 const SliceVariable& variable, ThreadId failing_thread) {
  const bool is_read_under_guard = std::ranges::any_of(
      variable.reads, [](const InferredRead& read) { return read.access.holds_guard; });
  const bool has_written = std::ranges::any_of(variable.writes, [&](const InferredAccess& write) {
    return write.thread != failing_thread && !write.locks.empty() && !write.frees_own_block &&
           !write.fills_fresh_block && !write.is_atomic && write.certainty != Certainty::kNotYet;
  });
  const bool is_own_lock = is_tied(field, name);
  Discipline discipline = tally.of(name, is_own_lock || is_read_under_guard, has_written);
  discipline.is_tied = is_own_lock;
  // A value type, such as a string view or a `timespec`, has objects under every lock and under
  // none.
  const bool is_value = !is_own_lock && (field.owners.size() > 1 || tally.has_local());
  // A single path may hold an unrelated lock, such as a log's, by chance. It is no chance if the
  // failing thread was on that path while another thread wrote this very variable.
  const bool is_contested =
      is_read_under_guard && std::ranges::any_of(variable.writes, [&](const InferredAccess& write) {
        return write.thread != failing_thread && write.op == Op::kWrite &&
               write.match <= AliasMatch::kAddressNow && write.certainty != Certainty::kNotYet;
      });
  const bool is_chance = !is_meant_for(field, name) && discipline.guarded < 2 && !is_contested;
  discipline.is_established &= !is_value && !is_chance;
  return discipline;
}

}  // namespace

DisciplineSearch::DisciplineSearch(const decoder::Snapshot& snapshot,
                                   const decoder::Symptom& symptom, SummariesByBuild& summaries,
                                   const std::vector<uint64_t>& near)
    : snapshot_(snapshot),
      failing_thread_(symptom.thread),
      program_(snapshot, summaries, near),
      index_(index_fields(program_, lock_sets_)),
      coverage_(snapshot, symptom, program_, lock_sets_),
      contexts_(snapshot, program_, lock_sets_, coverage_, symptom.thread) {}

std::vector<Lock> DisciplineSearch::held_at(std::span<const SiteId> stack) {
  std::vector<uint64_t> addresses;
  for (const SiteId site : stack) {
    if (const auto point = snapshot_.point_of(site)) addresses.push_back(point->address());
  }
  return coverage_.held_along(addresses);
}

std::vector<HeldLock> DisciplineSearch::locks_held_along(std::span<const SiteId> stack) {
  std::vector<HeldLock> locks;
  for (const Lock& lock : held_at(stack)) {
    if (!lock.is_absent)
      locks.push_back({.is_shared = lock.is_shared, .name = program_.text_of(lock.name)});
  }
  return locks;
}

void DisciplineSearch::add_locks(InferredAccess& access) {
  const bool is_unlocked =
      access.knows_locks && access.locks.empty() && access.certainty != Certainty::kNotYet;
  for (const Lock& lock : held_at(access.stack)) {
    access.fills_fresh_block |= lock.guards_first_use && access.op == Op::kWrite;
    if (access.thread == failing_thread_ && lock.is_pointed_to && access.knows_locks &&
        access.certainty != Certainty::kNotYet)
      is_skipped_.try_emplace(lock.name, true).first->second &= is_unlocked;
  }
  if (is_unlocked) return;
  std::vector<HeldLock> in_code = locks_held_along(access.stack);
  // A ring shows a lock only once it is granted, so it lacks those of an access that is still
  // ahead.
  const bool is_ahead =
      access.certainty == Certainty::kNotYet && in_code.size() > access.locks.size();
  if ((!std::exchange(access.knows_locks, true) && access.locks.empty()) || is_ahead) {
    access.locks = std::move(in_code);
  } else if (in_code.size() == access.locks.size()) {
    for (size_t i = 0; i < in_code.size(); ++i) access.locks[i].name = std::move(in_code[i].name);
  }
}

std::optional<Guard> DisciplineSearch::commonest_guard(const Field& field,
                                                       std::span<const FieldAccess> accesses,
                                                       const std::vector<Lock>& held_by_reader) {
  struct Vote {
    std::set<const FieldAccess*> accesses;
    std::set<const Routine*> holders;
    size_t writes = 0;
    bool is_readers = false;
  };
  std::map<Name, Vote> votes;
  std::set<Name> exact;
  for (const FieldAccess& access : accesses) {
    for (const auto& [lock, holder] : contexts_.of(access, Guard(), field.global).guards) {
      if (lock.name != kNoName && program_.is_unused_lock(lock.name)) continue;
      if (lock.is_known_exactly()) exact.insert(lock.name);
      Vote& vote = votes[lock.name];
      vote.accesses.insert(&access);
      vote.holders.insert(holder);
      vote.writes += access.writes ? 1 : 0;
      vote.is_readers = std::ranges::count(held_by_reader, lock.name, &Lock::name) > 0;
    }
  }
  if (votes.size() > 1) votes.erase(kNoName);
  // In a tie, the lock that is held for writes is likelier to be the guard.
  const auto best = std::ranges::max_element(votes, {}, [](const auto& vote) {
    return std::tuple(vote.second.accesses.size(), vote.second.holders.size(), vote.second.writes,
                      vote.second.is_readers);
  });
  // In `lock(q->lock)` the field `lock` must be read first, so that lock cannot be its guard.
  if (best == votes.end() || best->first == field.name) return std::nullopt;
  // A lock that three in four accesses hold is meant for the field, even if it lies elsewhere.
  const bool is_nearly_always_held =
      field.owners.size() == 1 && best->second.accesses.size() * 4 >= accesses.size() * 3;
  return Guard{best->first,
               exact.contains(best->first) &&
                   (is_nearly_always_held || is_tied(field, program_.text_of(best->first)))};
}

InferredAccess DisciplineSearch::describe(const FieldAccess& access, const Context& context) {
  const Statement& stmt = access.stmt.stmt();
  const CoveredPoint* covered = context.covered;
  const bool is_placed = covered != nullptr && covered->thread != failing_thread_;
  InferredAccess found{.op = access.writes ? Op::kWrite : Op::kRead,
                       .thread = is_placed ? covered->thread : kUnknownThread,
                       .site = snapshot_.user_site(context.stack),
                       .instruction = snapshot_.site_at(access.instruction),
                       .certainty = Certainty::kMayHaveRun,
                       .match = AliasMatch::kField,
                       .time = {0, snapshot_.dump().process.dumped_at},
                       .value = stmt.constant,
                       .is_update = stmt.is_update,
                       .is_atomic = access.is_atomic,
                       .is_placed = false,
                       .stack = snapshot_.sites_at(context.stack),
                       .run_evidence = context.run_evidence};
  add_locks(found);
  return found;
}

void DisciplineSearch::count_helpers(InferredAccess& access, Name guard) {
  const auto is_helper = [&](SiteId site) {
    const auto point = snapshot_.point_of(site);
    return point && contexts_.is_called_under(guard, program_.routine_at(point->address()));
  };
  if (access.holds_guard) return;
  const auto culprit = std::ranges::find_if_not(access.stack, is_helper);
  access.helpers =
      static_cast<size_t>(std::count_if(access.stack.begin(), culprit, [&](SiteId site) {
        return snapshot_.catalog().site(site).is_user_code;
      }));
}

void DisciplineSearch::mark_accesses(const Guard& guard, SliceVariable& variable) {
  const std::string name = program_.text_of(guard.name);
  const bool is_global_lock = guard.is_only_one && name.find("::") == std::string::npos;
  const auto mark = [&](InferredAccess& access) {
    // If the guard is a global, and the ring shows only locks on the heap, none of them is the
    // guard.
    const bool has_only_other_locks =
        is_global_lock && !access.locks.empty() &&
        std::ranges::all_of(access.locks, [&](const HeldLock& lock) {
          return lock.address != 0 && snapshot_.record_at(lock.address) == nullptr;
        });
    // A ring may show a lock that the code does not, such as one taken through a function pointer.
    // That may be the guard.
    const std::vector<Lock> in_code = held_at(access.stack);
    access.holds_guard = !has_only_other_locks && (access.locks.size() > in_code.size() ||
                                                   guard.is_among(in_code, access.op != Op::kRead));
  };
  for (InferredRead& read : variable.reads) mark(read.access);
  for (InferredAccess& write : variable.writes) mark(write);
  for (InferredAccess& write : variable.writes) count_helpers(write, guard.name);
  for (InferredAccess& access : variable.in_code) count_helpers(access, guard.name);
}

void DisciplineSearch::examine(const Field& field, SliceVariable& variable) {
  std::span<const FieldAccess> accesses = accesses_to(field.name);
  if (accesses.size() > kMostAccesses) {
    snapshot_.limits().reach({LimitKind::kAccessesToField, kMostAccesses, accesses.size()});
    accesses = accesses.first(kMostAccesses);
  }
  const auto guard = commonest_guard(field, accesses, held_at(variable.reads[0].access.stack));
  Tally tally;
  std::set<std::tuple<std::string, bool, bool, std::optional<uint64_t>>> listed;
  for (const FieldAccess& access : accesses) {
    if (snapshot_.limits().is_past_deadline()) return;
    const Contexts found = contexts_.of(access, guard, field.global);
    const std::string line = snapshot_.catalog().position(snapshot_.site_at(access.stmt.address()));
    const bool is_unguarded = !access.is_atomic && found.unguarded &&
                              found.unguarded->run_evidence >= RunEvidence::kSilent;
    tally.add(found, access.writes, access.is_atomic);
    const auto list = [&](const std::optional<Context>& context, bool holds_guard) {
      if (!context ||
          !listed.emplace(line, access.writes, holds_guard, access.stmt.stmt().constant).second)
        return;
      InferredAccess& added = variable.in_code.emplace_back(describe(access, *context));
      added.holds_guard = holds_guard;
      // The stack may end at a running frame, below the caller that takes the lock.
      if (guard && holds_guard && added.locks.empty())
        added.locks.push_back({.name = program_.text_of(guard->name)});
      if (field.owners.empty() || field.global != kNoName) added.match = AliasMatch::kBlock;
    };
    if (guard || access.writes) list(found.unguarded, false);
    // A walk for the guard stops at the lock. To learn which thread made a guarded write, walk
    // again without stopping.
    std::optional<Context> guarded = access.writes || is_unguarded ? found.guarded : std::nullopt;
    if (const auto any = guarded && access.writes && !is_unguarded
                             ? contexts_.of(access, std::nullopt, field.global).unguarded
                             : std::nullopt)
      guarded = any;
    list(guarded, true);
  }
  if (!guard) return;
  mark_accesses(*guard, variable);
  variable.discipline =
      judge(tally, field, program_.text_of(guard->name), variable, failing_thread_);
  if (const auto skipped = is_skipped_.find(guard->name);
      skipped != is_skipped_.end() && skipped->second)
    variable.discipline->is_established = false;
}

}  // namespace ptmon::locksets
