// Looks for addresses worth watching. For the helper thread.
#pragma once

#include "collector/watch/candidates.h"
#include "common/format/dump.h"
#include "common/format/hardware.h"

namespace ptmon::collector {

// Offers the first access that the sampled thread was about to make, outside its stack.
void scout_sample(const format::Sample& sample, Candidates& candidates);

// Offers the sampled address, with a high rank if another core had just modified its line.
void scout_pmu_sample(const format::PmuSample& sample, Candidates& candidates);

// Offers what the probed instruction accessed.
void scout_probe_hit(const format::Hit& hit, Candidates& candidates);

// Samples fall where time is spent, which is mostly on private data. What threads share is often
// beside a lock that they share, or is named by the code that follows its acquisition.
void scout_locks(Candidates& candidates);

}  // namespace ptmon::collector
