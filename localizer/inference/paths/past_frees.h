// Frees that the rings have lost. Beside its ring, each thread keeps the last free of a block at
// each call site, for as long as no other takes its place in a small table.
#pragma once

#include "localizer/inference/paths/writes.h"

namespace ptmon::inference::paths {

// Adds the frees of the wanted variable's block by threads other than its reader, unless `writes`
// has them already. A block is used for many things in turn, so a free of another type is left out.
// The table may have lost the block's own free, so for each site that frees its type, one free of
// another object is added too.
void add_past_frees(const decoder::Snapshot& snapshot, const Wanted& wanted,
                    std::vector<InferredAccess>& writes);

// The call that was the last to free the block, whichever thread made it.
std::optional<x86::Point> last_free_of(const decoder::Snapshot& snapshot, const Wanted& wanted);

}  // namespace ptmon::inference::paths
