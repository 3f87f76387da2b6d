// The records of a watch plan: for each program a PlanProgram, then its Targets, best first.
#pragma once

#include <cstdint>
#include <string_view>

#include "common/format/build_id.h"
#include "common/format/container.h"

namespace ptmon::format {

inline constexpr std::string_view kPlanFileName = "watch.plan";
inline constexpr size_t kMaxPlanBytes = 64UL * 1024;

// x86 has four debug registers, so the first four targets are armed.
inline constexpr size_t kWatchSlots = 4;

// Body: the program's path, for messages only.
struct PlanProgram {
  static constexpr RecordType kType = RecordType::kPlanProgram;
  BuildId executable;
};

enum class TargetKind : uint8_t {
  kNone = 0,
  kGlobal = 1,   // `offset` is the variable
  kHeap = 2,     // `offset` is the return address of the allocating call
  kStack = 3,    // `offset` is the owning thread's start routine; no module means the main thread
  kOperand = 4,  // `offset` is an instruction: whatever it accesses is the location
};

// A location under a name that survives a restart.
struct Target {
  static constexpr RecordType kType = RecordType::kPlanTarget;
  BuildId module;
  uint64_t offset = 0;
  uint64_t block_size = 0;   // heap: only allocations of this size count; 0 for any size
  int64_t displacement = 0;  // from the start of the block, or from the thread's stack anchor
  uint32_t ordinal = 0;      // which allocation from that site, or which thread of that routine
  TargetKind kind = TargetKind::kNone;
  uint8_t length = 0;
  uint8_t outlives_free = 0;  // heap: stay on a freed block for a while, to see it used
  uint8_t unused = 0;

  auto operator<=>(const Target&) const = default;
};
static_assert(sizeof(Target) == 64);

}  // namespace ptmon::format
