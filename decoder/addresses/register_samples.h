// Moments at which a dump has a thread's registers, and where in its trace they fall.
#pragma once

#include "common/model/path.h"
#include "decoder/addresses/code_cache.h"

namespace ptmon::decoder::addresses {

// The registers held just before the instruction at their pc, in that block of that path.
struct RegisterSample {
  const Path* path = nullptr;
  size_t block = 0;
  format::Registers registers;
  std::span<const std::byte> stack;
};

// Those that fit only one place in the paths, which are the thread's own. In no particular order.
std::vector<RegisterSample> place_register_samples(const Snapshot& snapshot, ThreadId thread,
                                                   std::span<const Path* const> paths,
                                                   CodeCache& code);

}  // namespace ptmon::decoder::addresses
