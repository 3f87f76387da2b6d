#pragma once

#include <cstdint>

namespace ptmon::lab::runtime {

// Whether a thread of this process runs, or would if it had a core. False if /proc cannot tell.
// A probe may call it.
bool is_awake(uint32_t tid);

}  // namespace ptmon::lab::runtime
