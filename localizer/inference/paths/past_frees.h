// Frees that the rings have lost. Beside its ring, each thread keeps a small table with the last
// free of a block at each call site, until another free takes that entry.
#pragma once

#include "localizer/inference/paths/writes.h"

namespace ptmon::inference::paths {

// Adds the frees of the variable's block by threads other than its reader, unless `writes` has them
// already. One address may hold a string and later a session, so a free of another type is left
// out. The table may have lost the block's own free, so for each site that frees its type, one free
// of another object is added too.
void add_past_frees(const decoder::Snapshot& snapshot, const WriteQuery& query,
                    std::vector<InferredAccess>& writes);

// The call that was the last to free the block, whichever thread made it.
std::optional<x86::Point> last_free_of(const decoder::Snapshot& snapshot, const WriteQuery& query);

}  // namespace ptmon::inference::paths
