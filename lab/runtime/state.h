// The library's link to the driver. Constant-initialized, and never torn down.
#pragma once

#include "lab/protocol/arena.h"
#include "lab/protocol/bell.h"

namespace ptmon::lab::runtime {

inline constinit Arena* attached_arena = nullptr;

// Null before the library has started, and in any process but the one that the driver runs.
inline Arena* arena() { return attached_arena; }

inline void ring_driver() { ring(arena()->doorbell); }

inline bool is_scheduled() { return arena() != nullptr && arena()->orders.is_scheduled; }

}  // namespace ptmon::lab::runtime
