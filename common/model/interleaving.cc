#include "common/model/interleaving.h"

#include <algorithm>

namespace ptmon {
namespace {

// Two accesses of different threads to one variable, of which at least one changes it.
struct Conflict {
  const Access* first;
  const Access* second;
};

bool is_same_variable(const Access& a, const Access& b) {
  return a.address && b.address ? a.address == b.address : a.location == b.location;
}

// A flag and the condition that announces it are one piece of state.
bool is_on_condition(const Access& access) {
  return access.original_op == Op::kWait || access.original_op == Op::kWake ||
         access.original_op == Op::kSignal;
}

// If all conflicts lead from one thread to the other, the threads ran one after the other, only the
// wrong way round. If some lead back, no serial order has the same result, and so a region that was
// meant to be atomic has been broken.
BugKind by_serializability(const std::vector<Access>& accesses) {
  std::vector<Conflict> conflicts;
  for (const Access& first : accesses) {
    for (const Access& second : std::span(&first + 1, accesses.data() + accesses.size())) {
      if (first.thread != second.thread && is_same_variable(first, second) &&
          (first.op != Op::kRead || second.op != Op::kRead))
        conflicts.push_back({&first, &second});
    }
  }
  BugKind kind = BugKind::kOrderViolation;
  for (const Conflict& out : conflicts) {
    for (const Conflict& back : conflicts) {
      if (back.first->thread != out.second->thread || back.second->thread != out.first->thread)
        continue;
      if (is_same_variable(*out.first, *back.first) || is_on_condition(*out.first) ||
          is_on_condition(*back.first))
        return BugKind::kAtomicityViolation;
      kind = BugKind::kMultiVariable;
    }
  }
  return kind;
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
    case Pattern::kSequence: return by_serializability(interleaving.accesses);
    // In all the others, an access falls between two of another thread, or into a critical section.
    default: return BugKind::kAtomicityViolation;
  }
}

}  // namespace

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
