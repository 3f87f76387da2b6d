#include "common/model/interleaving.h"

namespace ptmon {
namespace {

struct Conflict {
  const Access* first;
  const Access* second;
};

bool is_same_variable(const Access& a, const Access& b) {
  return a.address && b.address ? a.address == b.address : a.location == b.location;
}

bool is_on_condition(const Access& access) {
  return access.original_op == Op::kWait || access.original_op == Op::kWake ||
         access.original_op == Op::kSignal;
}

// A cycle on one variable is preferred, since it is the simpler explanation.
std::optional<ConflictCycle> find_cycle(const std::vector<Access>& accesses) {
  std::vector<Conflict> conflicts;
  for (const Access& first : accesses) {
    for (const Access& second : std::span(&first + 1, accesses.data() + accesses.size())) {
      if (first.thread != second.thread && is_same_variable(first, second) &&
          (first.op != Op::kRead || second.op != Op::kRead))
        conflicts.push_back({&first, &second});
    }
  }
  std::optional<ConflictCycle> cycle;
  for (const Conflict& out : conflicts) {
    for (const Conflict& back : conflicts) {
      if (back.first->thread != out.second->thread || back.second->thread != out.first->thread)
        continue;
      cycle = {is_same_variable(*out.first, *back.first),
               !is_on_condition(*out.first) && !is_on_condition(*back.first)};
      if (classify(cycle) == BugKind::kAtomicityViolation) return cycle;
    }
  }
  return cycle;
}

BugKind kind_of(const Interleaving& interleaving) {
  if (interleaving.stored_kind) return *interleaving.stored_kind;
  switch (interleaving.pattern) {
    case Pattern::kLockCycle:
    case Pattern::kBlocked: return BugKind::kDeadlock;
    case Pattern::kCorruption: return BugKind::kMemoryError;
    // A second free is wrong in either order.
    case Pattern::kUseAfterFree:
      return interleaving.accesses[1].op == Op::kFree ? BugKind::kMemoryError
                                                      : BugKind::kOrderViolation;
    case Pattern::kEarlyWrite:
    case Pattern::kLateWrite:
    case Pattern::kOverwritten:
    case Pattern::kRetriedRead:
    case Pattern::kPair: return BugKind::kOrderViolation;
    case Pattern::kTornUpdate:
    case Pattern::kWriteSeen:
    case Pattern::kWriteMissed: return BugKind::kMultiVariable;
    case Pattern::kCouple:
    case Pattern::kSequence: return classify(find_cycle(interleaving.accesses));
    // In all the others, an access falls between two of another thread, or into a critical section.
    default: return BugKind::kAtomicityViolation;
  }
}

}  // namespace

BugKind classify(const std::optional<ConflictCycle>& cycle) {
  if (!cycle) return BugKind::kOrderViolation;
  // A flag and the condition that announces it are one piece of state.
  return cycle->is_on_one_variable || !cycle->is_on_data_alone ? BugKind::kAtomicityViolation
                                                               : BugKind::kMultiVariable;
}

BugKind classify(std::span<const Interleaving> interleavings) {
  BugKind kind = BugKind::kOrderViolation;
  for (const Interleaving& each : interleavings) {
    const BugKind own = kind_of(each);
    // A block that is freed twice after a race is only that race's symptom.
    const bool is_symptom = own == BugKind::kMemoryError && &each != interleavings.data();
    if (kind == BugKind::kOrderViolation && !is_symptom) kind = own;
  }
  return kind;
}

}  // namespace ptmon
