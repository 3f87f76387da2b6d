// Why the first-failure method believes in an interleaving that nothing has recorded.
// report/evidence_text.cc has the sentence for each clue.
#pragma once

#include "common/model/access.h"
#include "common/model/origin.h"

namespace ptmon {

enum class Clue : uint8_t {
  // How the read bears on the failure.
  kReadGaveValue,
  kReadGavePointer,
  kReadDecidedBranch,
  kReadWasCopied,
  kReadDecidedFree,
  kReadChoseValue,

  // What the code shows.
  kNullAfterCheck,
  kLockReleasedBetween,
  kNoReferenceTaken,
  kOnlyReads,
  kSectionFrees,
  kFreeOfBlock,
  kFreeOfType,
  kDamageAndFreeOfBlock,
  kDamageAndFreeOfType,
  kPathLeadsThrough,
  kPathLeadsPast,
  kWaySeen,
  kWayLeavesNoRecord,
  kWayUnseen,

  // Why the write is taken to be to the variable that was read.
  kSameAddress,
  kSameBlock,
  kSameAddressInDump,
  kUnknownIndex,
  kSameField,
  kPerhapsOtherObject,

  // Whether the write ran. Each amount is a count.
  kMustHaveRun,
  kMayHaveRun,
  kThreadUnborn,
  kWriterAsleep,
  kCallsShort,
  kRoutineRead,
  kRoutineWrite,

  // What the values show. Each amount is a value.
  kMemoryReused,
  kSecondValueRemains,
  kStoresValueRead,
  kStoresValueInDump,
  kOnlyAdjusts,
  kChangedSinceRead,

  // What orders the accesses.
  kOrderProved,
  kOrderAllowed,
  kNoCommonLock,
  kCommonLock,
  kLockHandedOver,
  kSetByReader,
  kHandedToReader,
  kNotInHealthyRuns,
  kInHealthyRuns,
};

struct Reason {
  Clue clue{};
  uint64_t amount = 0;
  SiteId site = kNoSite;  // of a third access
  int points = 0;
  Origin origin = Origin();
};

// What would mend the bug, where the code's lock discipline shows that.
struct Advice {
  enum class Remedy : uint8_t { kKeepLockUntilUse, kTakeLock, kJoinSections };

  Remedy remedy{};
  std::vector<Access> accesses;  // at which the lock is needed
  Discipline discipline;
};

// The lines that judged the facts on which the rules of evidence then decide.
struct Judgements {
  Decided<bool> explains_failure = true;
  Decided<Basis> basis = Basis::kDeduced;
  Decided<bool> may_be_elsewhere = false;
};

struct Deduction {
  Access read;   // that is in the failure's backward slice
  Access write;  // the other thread's access, which may also be a free or an unguarded read
  int score = 0;
  std::vector<Reason> reasons = {};
  Judgements judgements = {};
  std::optional<Advice> advice = {};
};

}  // namespace ptmon
