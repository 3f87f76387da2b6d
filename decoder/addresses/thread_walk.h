#pragma once

#include "decoder/addresses/machine.h"
#include "decoder/addresses/register_samples.h"

namespace ptmon::decoder::addresses {

// The part of a thread's trace that is emulated.
struct ThreadPaths {
  ThreadId thread = 0;
  std::vector<const Path*> paths;
  size_t first_block = 0;  // of the first path
  bool is_from_start = false;
  std::vector<RegisterSample> samples;
};

// Takes a Machine along the paths, through calls, signals and code that was filtered out, and tells
// it what the dump knows on the way.
void walk_thread(const Snapshot& snapshot, const ThreadPaths& paths, const Conflicts& conflicts,
                 CodeCache& code, AccessLog& log);

}  // namespace ptmon::decoder::addresses
