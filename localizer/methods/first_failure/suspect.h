#pragma once

#include <string>
#include <vector>

#include "localizer/methods/first_failure/access_order.h"

namespace ptmon::localizer::first_failure {

// The interleavings of one variable. The numbers are rows of the LOCON paper's Table 1, and the
// capital letter is the other thread's access.
enum class Pattern : uint8_t {
  kEarlyWrite,      // 1: W r
  kEarlyFree,       // the same with a free
  kLateWrite,       // 2: r W, where the write may not have run
  kOverwritten,     // 3: W w
  kOwnWriteUndone,  // 4: w W r
  kLostUpdate,      // 5: r W w
  kCheckUndone,     // 6: r W r
  kPassingState,    // 7: W r W
  kStaleValue,      // r W, and then an act on the value that was read
  // These come from the code; see deviations.h.
  kSplitSection,        // r W r, in two critical sections
  kUseAfterUnlock,      // r W r, where the second read goes through the pointer that the first gave
  kChangedValue,        // r W r, where the values prove the write
  kUnguardedRead,       // W r, where the read lacks the lock
  kUnguardedElsewhere,  // W r, where the other thread lacks it
};

// An interleaving that the inferred accesses allow, and that could explain the failure.
struct Suspect {
  Pattern pattern;
  const FeedingVariable* variable;
  const FeedingRead* read;
  const InferredAccess* write;                  // the other thread's
  std::vector<const InferredAccess*> accesses;  // in the failing order
  int score = 0;
  std::vector<std::string> reasons = {};
  const InferredAccess* in_code = nullptr;  // the other thread's access, as the code alone shows it
  const FeedingVariable* used = nullptr;    // of kUseAfterUnlock: what its last access reads
  std::vector<Access> testimony = {};       // see testimony.h
  std::vector<Shortfall> shortfalls = {};

  [[nodiscard]] LocationId location_of(size_t access) const {
    const bool is_in_block = access + 1 == accesses.size() || accesses[access]->op == Op::kFree;
    return (used != nullptr && is_in_block ? used : variable)->location;
  }
  [[nodiscard]] bool is_deviation() const { return pattern >= Pattern::kSplitSection; }

  [[nodiscard]] bool is_write_before_read() const {
    return pattern != Pattern::kLateWrite && pattern != Pattern::kLostUpdate &&
           pattern != Pattern::kStaleValue;
  }
};

}  // namespace ptmon::localizer::first_failure
