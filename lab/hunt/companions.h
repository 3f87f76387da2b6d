// More runs around a confirmed failure, for the methods that compare failing with passing runs.
// They differ in all that does not matter, so that only the cause is left to tell them apart.
#pragma once

#include "lab/confirm/confirm.h"

namespace ptmon::lab {

// Hands `keep` up to `count` runs that fail as the confirmed one does, and as many that pass. There
// are fewer if the runs are long. Throws Error and Interrupted.
void collect_companions(Trials& trials, const Confirmed& confirmed, size_t count, uint64_t seed,
                        const std::function<void(const Run&)>& keep);

}  // namespace ptmon::lab
