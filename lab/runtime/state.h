// The library's link to the driver. Constant-initialized, and never torn down.
#pragma once

#include "lab/protocol/arena.h"
#include "lab/protocol/bell.h"

namespace ptmon::lab::runtime {

// Where our large mappings go, if there is room. Below the stack, where the kernel would put them,
// they would catch the pointers whose low half a program has overwritten, and hide the crash.
inline constexpr uint64_t kArenaPlace = 0x2d55'0000'0000;
inline constexpr uint64_t kShadowPlace = 0x2d5a'0000'0000;

inline constinit Arena* attached_arena = nullptr;

// Null before the library has started, and in any process but the one that the driver runs.
inline Arena* arena() { return attached_arena; }

inline uint32_t events_so_far() { return static_cast<uint32_t>(arena()->progress.events.load()); }

inline void ring_driver() { ring(arena()->doorbell); }

inline bool is_scheduled() { return arena() != nullptr && arena()->orders.is_scheduled; }

}  // namespace ptmon::lab::runtime
