// Frees that the rings have lost. Beside its ring, each thread keeps the last free of a block at
// each call site, for as long as no other takes its place in a small table.
#pragma once

#include "decoder/history/writes.h"

namespace ptmon::decoder::history {

// Adds the frees of the wanted variable's block, unless `writes` has them already.
// A block is used for many things in turn, so a free of another type is left out.
// The table may have lost the block's own free, so for each site that frees its type, one free of
// another object is added too.
void add_past_frees(const Snapshot& snapshot, const Wanted& wanted,
                    std::vector<InferredAccess>& writes);

}  // namespace ptmon::decoder::history
