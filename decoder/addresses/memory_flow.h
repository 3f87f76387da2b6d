#pragma once

#include "decoder/addresses/machine.h"
#include "decoder/addresses/untraced_times.h"

namespace ptmon::decoder::addresses {

// Gives each read the value of the write that certainly came last before it, in whichever thread.
// That reveals more addresses, and so more such pairs.
//
// It speculates that a write whose address is still unknown went elsewhere. If later facts show
// that such a write came between a read and its source, this counts a conflict for the read and
// returns false, and the caller starts a new pass. A read with one conflict gets its value only
// when nothing else makes progress, and one with two gets none.
bool follow_values_through_memory(const Snapshot& snapshot, const UntracedTimes& untraced,
                                  AccessLog& log, Conflicts& conflicts);

}  // namespace ptmon::decoder::addresses
