#pragma once

#include "lab/isolate/suppression_loop.h"

namespace ptmon::lab {

// From where the root got its value to the first crash, in at most six accesses. `run` is one that
// ends in that crash.
std::vector<ProvenAccess> story_of(const Run& run, const Revealed& root, const Round& first);

}  // namespace ptmon::lab
