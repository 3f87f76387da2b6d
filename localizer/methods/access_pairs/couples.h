// Couples for procedure III: two pairs on different objects, in opposite directions between the
// same two threads. Every multi-variable violation has that shape.
#pragma once

#include <span>
#include <vector>

#include "localizer/methods/access_pairs/failed_run.h"

namespace ptmon::localizer {

// How closely a passing run matched a couple. Each level implies those before it.
enum class MatchLevel : uint8_t { kNone, kInstructions, kThreads, kIterations };

struct Couple {
  uint32_t first;  // both index FailedRun::pairs
  uint32_t second;
  MatchLevel best_match = MatchLevel::kNone;
};

// Only pairs that are near each other in their threads: an atomic region is short, and trying
// every two pairs would take quadratic time.
std::vector<Couple> find_couples(const FailedRun& failed);

// The pairs of one passing run, by the failed run's numbers.
class PairInstances {
 public:
  // `ids` has an entry for each of `pairs`.
  PairInstances(const AnalyzedRun& run, std::span<const AccessPair> pairs,
                std::span<const FailedRun::PairId> ids, const std::vector<bool>& wanted);

  [[nodiscard]] MatchLevel match(const FailedRun& failed, const Couple& couple) const;

 private:
  [[nodiscard]] std::span<const AccessPair> of(FailedRun::PairId id) const;

  const AnalyzedRun& run_;
  std::vector<uint32_t> ends_;
  std::vector<AccessPair> instances_;
};

}  // namespace ptmon::localizer
