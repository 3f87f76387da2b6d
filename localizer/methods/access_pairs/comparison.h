// What the passing runs did, as far as it bears on one failed run. Each passing run is read once,
// on any core, and leaves only a bit for each pair.
#pragma once

#include <functional>
#include <memory>
#include <vector>

#include "localizer/methods/access_pairs/couples.h"
#include "localizer/methods/access_pairs/failed_run.h"
#include "localizer/methods/access_pairs/run_sets.h"

namespace ptmon::localizer {

struct PassingRuns {
  size_t count = 0;
  // Called once for each run, from several threads.
  std::function<std::shared_ptr<const AnalyzedRun>(size_t run)> load;
};

// A pair of some passing run that the failed run lacks, though it ran the tail.
struct MissingPair {
  AccessKey head_key;
  AccessKey tail_key;
  SiteId head_instruction;
  ThreadId head_thread;
  LocationId location;
  Op head_op;
  uint32_t row;  // in Comparison::missing_in
};

// The passing runs that had the chance to show a pair.
struct Witnesses {
  size_t whole = 0;    // they watched it without a gap, and ran at least one side
  size_t sampled = 0;  // they saw both sides, at some time
};

// What a pair consists of, whether or not the failed run had it.
struct PairShape {
  AccessKey head_key;
  SiteId head_instruction;
  const Event& tail;
  LocationId location;
};

struct Comparison {
  Comparison(const FailedRun& failed, const PassingRuns& passing);

  // One word of the set of runs that watched the pair without a gap.
  [[nodiscard]] uint64_t could_see(const PairShape& pair, size_t word) const;
  [[nodiscard]] Witnesses witnesses(const PairShape& pair) const;
  [[nodiscard]] std::span<const MissingPair> missing_with_tail(AccessKey tail) const;

  RunSets present_in;  // by the failed run's PairId
  RunSets ran_in;      // by AccessKey
  RunSets location_whole_in;
  RunSets instruction_whole_in;
  RunSets missing_in;
  std::vector<MissingPair> missing;  // by tail, then head
  std::vector<Couple> couples;       // those that no passing run matched in full
};

}  // namespace ptmon::localizer
