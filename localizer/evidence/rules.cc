#include "localizer/evidence/rules.h"

#include <algorithm>

namespace ptmon::localizer {
namespace {

bool may_be_same(const HeldLock& a, const HeldLock& b) {
  if (a.address != 0 && b.address != 0) return a.address == b.address;
  return a.name == b.name || (a.address == 0 && a.name.empty()) ||
         (b.address == 0 && b.name.empty());
}

bool are_of_two_threads(const Access& a, const Access& b) {
  return a.thread != b.thread || a.thread == kUnknownThread;
}

bool changes(const Access& access) { return access.op == Op::kWrite || access.op == Op::kFree; }

bool are_rivals(const Access& a, const Access& b) {
  return are_of_two_threads(a, b) && (changes(a) || changes(b)) &&
         (a.location == b.location || a.op == Op::kFree || b.op == Op::kFree);
}

// The lock of one critical section that holds both. Null if there is none, or if that is unknown.
const HeldLock* section_around(const Access& a, const Access& b) {
  if (!a.locks || !b.locks) return nullptr;
  const auto found = std::ranges::find_if(*a.locks, [&](const HeldLock& first) {
    return first.address != 0 && std::ranges::any_of(*b.locks, [&](const HeldLock& second) {
             return first.address == second.address && first.section == second.section;
           });
  });
  return found != a.locks->end() ? &*found : nullptr;
}

template <typename Predicate>
bool any_pair(const Finding& finding, Predicate holds) {
  const std::vector<Access>& all = finding.accesses;
  for (size_t first = 0; first < all.size(); ++first) {
    for (size_t second = first + 1; second < all.size(); ++second) {
      if (holds(all[first], all[second])) return true;
    }
  }
  return false;
}

// Whether some other thread's access stands between two of one thread, and all three fit.
template <typename Predicate>
bool any_interruption(const Finding& finding, Predicate holds) {
  return any_pair(finding, [&](const Access& first, const Access& last) {
    return !are_of_two_threads(first, last) &&
           std::any_of(&first + 1, &last, [&](const Access& middle) {
             return are_of_two_threads(first, middle) && holds(first, middle, last);
           });
  });
}

bool has_data_race(const Finding& finding) {
  return any_pair(finding, [](const Access& a, const Access& b) {
    // In machine code an atomic load looks like any other, so a read races only with a write that
    // is not atomic.
    const auto may_be_atomic = [](const Access& access) {
      return access.is_atomic || access.op == Op::kRead;
    };
    // An access that never ran has no record of its locks, and that is no sign of having none.
    const bool has_unknown_locks = (!a.executed && !a.locks) || (!b.executed && !b.locks);
    return are_rivals(a, b) && !has_unknown_locks && !hold_common_lock(a, b) &&
           !(may_be_atomic(a) && may_be_atomic(b));
  });
}

// A worker that runs `for (;;) { lock(); take(); unlock(); }` lets others in between its sections
// on purpose. It is at fault only if it carries a value that it has read from one section into the
// next.
bool has_split_section(const Finding& finding) {
  return any_interruption(finding,
                          [](const Access& first, const Access& middle, const Access& last) {
                            return (first.op == Op::kRead && first.distance) ||
                                   !(first.is_routine || last.is_routine || middle.is_routine);
                          });
}

// Nothing made the failing read wait for a write that it needed. If passing runs have shown the
// opposite order, the same goes for a write that came too early.
bool has_missing_wait(const Finding& finding) {
  return any_pair(finding, [&](const Access& first, const Access& second) {
    if (!are_rivals(first, second)) return false;
    if (first.original_op == Op::kSignal || second.original_op == Op::kSignal) return true;
    const auto is_failing = [](const Access& access) {
      return access.distance && *access.distance <= kDirectDistance;
    };
    const bool is_late = first.op == Op::kRead && is_failing(first);
    const bool is_blind = finding.passing.witnesses > 0 && !finding.passing.were_sampled &&
                          !first.is_update && !second.is_update && is_failing(second);
    const bool is_early =
        second.op == Op::kRead && is_failing(second) &&
        (finding.passing.witnesses > 0 || first.op == Op::kFree || first.is_atomic);
    return !first.is_routine && !second.is_routine && (is_late || is_early || is_blind);
  });
}

bool is_on_one_object(const Finding& finding) {
  const auto is_elsewhere = [](const Access& a, const Access& b) {
    constexpr uint64_t kWidestAccess = 64;
    return a.address && b.address && a.op != Op::kFree && b.op != Op::kFree &&
           std::max(*a.address, *b.address) - std::min(*a.address, *b.address) >= kWidestAccess;
  };
  if (std::ranges::any_of(finding.accesses, &Access::may_be_elsewhere)) return false;
  return !any_pair(finding, are_rivals) || any_pair(finding, [&](const Access& a, const Access& b) {
    return are_rivals(a, b) && !is_elsewhere(a, b);
  });
}

}  // namespace

bool hold_common_lock(const Access& a, const Access& b) {
  return a.locks && b.locks && std::ranges::any_of(*a.locks, [&](const HeldLock& first) {
           return std::ranges::any_of(*b.locks, [&](const HeldLock& second) {
             return may_be_same(first, second) && !(first.is_shared && second.is_shared);
           });
         });
}

// A hunt and a rollback change the order and nothing else. If the outcome changes with it, the
// order explains the failure, and nothing in the program keeps it from happening.
bool Rules::is_settled_by_experiment(const Finding& finding) const {
  return std::ranges::count(finding.interleavings, Pattern::kRetriedRead, &Interleaving::pattern) >
             0 ||
         (run_.is_hunted && (finding.statistics.support ? finding.statistics.support->lead() > 0
                                                        : finding.passing.witnesses > 0));
}

bool Rules::explains_failure(const Finding& finding) const {
  const bool is_hang = run_.has_hung();
  if (finding.relevance > (is_hang ? Relevance::kNearInSlice : Relevance::kInSlice)) return false;
  // An access that the failing thread had yet to make is a result of the failure, and not its
  // cause. The exception is the second half of an update that the thread had begun, such as the
  // store of `x = x + 1`.
  const bool rests_on_result = std::ranges::any_of(finding.accesses, [&](const Access& access) {
    return !access.executed && run_.failure && access.thread == run_.failure->thread &&
           std::ranges::count(finding.accesses, access.thread, &Access::thread) == 1;
  });
  return !rests_on_result && std::ranges::any_of(finding.accesses, [](const Access& access) {
    return access.distance.has_value();
  });
}

bool Rules::could_precede(const Access& first, const Access& second) const {
  if (!first.executed) return !second.executed;
  if (!second.executed || second.interval.end == 0 || first.interval.end == 0) return true;
  if (second.interval.precedes(first.interval)) return false;
  // Creating and joining threads give the same order in every run, so that is never the race.
  return !are_rivals(first, second) || first.thread == kUnknownThread ||
         !threads_.forces(
             {.time = {second.interval.end, second.interval.end}, .thread = second.thread},
             {.time = {first.interval.begin, first.interval.begin}, .thread = first.thread});
}

bool Rules::is_order_possible(const Finding& finding) const {
  const bool has_ended_thread = std::ranges::any_of(finding.accesses, [&](const Access& access) {
    const auto thread = std::ranges::find(run_.threads, access.thread, &Thread::number);
    return !access.executed && thread != run_.threads.end() && thread->ended;
  });
  const bool is_shut_out =
      any_interruption(finding, [](const Access& first, const Access& middle, const Access& last) {
        const HeldLock* lock = section_around(first, last);
        return lock != nullptr && middle.executed && middle.locks &&
               std::ranges::any_of(*middle.locks, [&](const HeldLock& theirs) {
                 return theirs.address == lock->address && !(theirs.is_shared && lock->is_shared);
               });
      });
  return !has_ended_thread && !is_shut_out &&
         !any_pair(finding, [&](const Access& a, const Access& b) { return !could_precede(a, b); });
}

std::vector<Shortfall> Rules::check(const Finding& finding) const {
  // A cycle of locks is itself the hang. The lab lists its steps in the order in which it ran them.
  if (finding.kind() == BugKind::kDeadlock || finding.is_from_lab()) return {};
  if (!is_order_possible(finding)) return {Shortfall::kImpossibleOrder};
  if (is_settled_by_experiment(finding)) return {};
  std::vector<Shortfall> shortfalls;
  if (!explains_failure(finding)) shortfalls.push_back(Shortfall::kNoExplanation);
  if (finding.kind() != BugKind::kMemoryError && !has_data_race(finding) &&
      !has_split_section(finding) && !has_missing_wait(finding))
    shortfalls.push_back(Shortfall::kSynchronized);
  if (std::ranges::count(finding.accesses, Basis::kPossible, &Access::basis) > 0)
    shortfalls.push_back(Shortfall::kNoSignOfRunning);
  if (!is_on_one_object(finding)) shortfalls.push_back(Shortfall::kPerhapsOtherObject);
  return shortfalls;
}

}  // namespace ptmon::localizer
