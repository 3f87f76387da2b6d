// The records of a watch plan. Each program has a PlanProgram, then its Targets for watchpoints,
// best first, and then each PlanVariable with the PlanSites that probes are to be put on.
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

inline constexpr size_t kMostProbedVariables = 16;
inline constexpr size_t kMostProbedSites = 640;

// Body: its name, for messages only.
struct PlanVariable {
  static constexpr RecordType kType = RecordType::kPlanVariable;
  uint32_t unused = 0;
};

// A call, or a jump that stands for one, counts as an access to what an argument points to.
enum class SiteKind : uint8_t {
  kOperand = 1,
  kReadingCall = 2,
  kWritingCall = 3,
  kFreeingCall = 4
};

// An instruction that accesses the latest PlanVariable. Body: the bytes that are expected there.
struct PlanSite {
  static constexpr RecordType kType = RecordType::kPlanSite;
  BuildId module;
  uint64_t offset = 0;
  int32_t displacement = 0;    // of the variable, from the operand or the argument
  uint32_t object_offset = 0;  // of the variable in its object, by which it is sampled
  uint8_t lead_in = 0;         // no jump enters the bytes before it, from so far back
  uint8_t value_size = 0;      // 0 for a container, which has no single value
  SiteKind kind = SiteKind::kOperand;
  uint8_t argument = 0;  // of a call, from 0
  uint32_t unused = 0;

  auto operator<=>(const PlanSite&) const = default;
};
static_assert(sizeof(PlanSite) == 56);

}  // namespace ptmon::format
