// libptmon-lab.so is preloaded into the hunted program, and never into production. Each of its
// folders includes only those above it in this list, and all include this link to the driver.
//
// - probes/ applies the driver's patches, takes their calls, and owns the fault signals.
// - scheduler/ lets one thread run at a time, and logs the trace.
// - stepping/ follows and suppresses single instructions, for `ptmon isolate`.
// - hooks/ stands in front of libc's threads, locks, clocks and heap, and starts the library.
//
// All state is constant-initialized and never torn down, since hooks run before constructors and
// after destructors. Nothing throws or takes memory from the program's heap.
#pragma once

#include <cstdint>

#include "lab/protocol/arena.h"

// Exports `name` under a C++ name of its own, so that it need not repeat libc's declaration.
#define PTMON_LAB_HOOK(result, name, parameters)                               \
  [[gnu::visibility("default")]] result hook_##name parameters __asm__(#name); \
  result hook_##name parameters

namespace ptmon::lab::runtime {

// Where our large mappings go, if there is room. Below the stack, where the kernel would put them,
// they would catch the pointers whose low half a program has overwritten, and hide the crash.
inline constexpr uint64_t kArenaPlace = 0x2d55'0000'0000;
inline constexpr uint64_t kShadowPlace = 0x2d5a'0000'0000;

inline constinit Arena* attached_arena = nullptr;

// Null before the library has started, and in any process but the one that the driver runs.
inline Arena* arena() { return attached_arena; }

inline uint32_t events_so_far() { return static_cast<uint32_t>(arena()->progress.events.load()); }

inline void notify_driver() { notify(arena()->driver_futex); }

inline bool is_scheduled() { return arena() != nullptr && arena()->config.is_scheduled; }

inline bool follows_stores() { return arena()->config.follows_stores; }

inline constinit bool has_stepping_begun = false;
inline bool is_stepping() { return has_stepping_begun; }

// SplitMix64's finalizer: every bit of the result depends on every bit of the key.
constexpr uint64_t scrambled(uint64_t key) {
  key = (key ^ key >> 30) * 0xbf58476d1ce4e5b9;
  key = (key ^ key >> 27) * 0x94d049bb133111eb;
  return key ^ key >> 31;
}

}  // namespace ptmon::lab::runtime
