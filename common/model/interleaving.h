// The shapes of interleaving that the methods recognize, and the kind of bug that each amounts to.
#pragma once

#include <span>

#include "common/model/access.h"

namespace ptmon {

// In the comments, a small letter is an access of the failing thread and a capital is one of
// another thread: r for a read, w for a write and f for a free. Numbers are rows of Table 1 in the
// LOCON paper.
enum class Pattern : uint8_t {
  // The first-failure method infers these from the threads' reconstructed paths.
  kEarlyWrite,      // 1: W r
  kUseAfterFree,    // F r, F f, or F and then the use of a lock in that block
  kLateWrite,       // 2: r W, where the write may not have run
  kOverwritten,     // 3: W w r
  kOwnWriteUndone,  // 4: w W r
  kLostUpdate,      // 5: r W w
  kCheckUndone,     // 6: r W r
  kDirtyRead,       // 7: W r W
  kStaleValue,      // r W, and then an act on the value that was read
  kLostWakeUp,      // a signal, and then the wait that it was meant for
  kWriteSeen,       // W r, on a second variable whose partner the reader saw unchanged
  kWriteMissed,     // r W, on a second variable whose partner the reader saw changed

  // It infers these from the code's lock discipline, and from values.
  kSplitSection,        // r W r, in two critical sections
  kUseAfterUnlock,      // r F r, where the second read goes through the pointer that the first gave
  kChangedValue,        // r W r, where the values prove the write
  kUnguardedRead,       // W r or r W, where the read lacks the lock
  kUnguardedFree,       // the same, where the other access is not known to hold the lock either
  kUnguardedElsewhere,  // W r, where the other thread lacks the lock

  // These were recorded.
  kPair,             // two accesses in an order that no passing run had
  kInterruptedPair,  // two accesses of one thread, with another thread's between them
  kUnlockedPair,     // a write and another thread's access to one address, with no common lock
  kFreedMeanwhile,   // r F r, where the second read goes through the pointer that the first gave
  kCouple,           // two pairs that passing runs have, but never together
  kRetriedRead,      // r W, where a rollback repeated the read after the write and passed
  kTornUpdate,       // any accesses, among which a read falls between writes to two variables
  kSequence,         // any accesses, in their order
  kLockCycle,        // for each thread of a cycle, its wait and then the next thread's acquisition
  kBlocked,          // any accesses, which end with threads that wait for each other
  kCorruption,       // the way from a misuse of memory to the crash; see format::Part
};

using format::BugKind;

// One sentence's worth of what went wrong.
struct Interleaving {
  Pattern pattern = Pattern::kSequence;
  std::vector<Access> accesses;   // in the order that the pattern gives
  std::string guard = {};         // the name of the lock that should have been held, if it has one
  bool is_guessed_cause = false;  // it is inferred, and follows an interleaving that was recorded
  // The lab finds out by experiment which of the conflicts matter, and stores the kind in the dump.
  std::optional<BugKind> stored_kind = {};
};

// Two conflicts between threads that point in opposite directions, so that no serial order of those
// threads has the same result. A conflict is a pair of accesses of which at least one is a change.
struct ConflictCycle {
  bool is_on_one_variable = false;
  bool is_on_data_alone = true;  // and not on a condition, a lock or a semaphore
};

// Without a cycle the threads ran one after the other, only the wrong way round. With one, a region
// that was meant to be atomic has been broken. A hunt finds its cycle by experiment.
BugKind classify(const std::optional<ConflictCycle>& cycle);

// The kind of a finding. Its first interleaving leads, and the others may show that what looked
// like a wrong order is part of a broken atomic region.
BugKind classify(std::span<const Interleaving> interleavings);

}  // namespace ptmon
