// Execution suppression: what the driver asks of a stepped run, and what that leaves.
//
// Every store is followed from the start, so that memory knows its last definition. The other
// instructions are stepped only from a suppression point on, or shortly before the failure.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>

#include "lab/protocol/event.h"

namespace ptmon::lab {

// Set in a site's key where stepping counts its executions, apart from the scheduler's count.
inline constexpr SiteKey kCountedSite = SiteKey{1} << (kOffsetBits - 1);

// A value's entry in the log of origins. They count up from 1.
using OriginId = uint32_t;
inline constexpr OriginId kBeforeStepping = 0;

// The last definition of some bytes: what gave them their present content.
struct Definition {
  enum class Kind : uint8_t {
    kNone,
    kStore,
    kForeign,  // code without probes
    kReturnAddress,
    kAllocation,  // and no store since
    kFrame,       // the same for a function's entry
    kFree,
    kGuard,  // just past a block
    kSuppressed,
  };
  enum Flag : uint8_t {
    kIsSpill = 1,    // to a fixed place in the function's own frame
    kOverflows = 2,  // it, or the loop that it is part of, has left a block
    kIsIntoFreed = 4,
    kIsText = 8,    // part of a run of single bytes, or by a routine for text
    kWasLent = 16,  // a library routine has had the address, and changed nothing
    kIsRange = 32,
  };

  SiteKey site = 0;
  uint32_t ordinal = 0;
  uint32_t serial = 0;  // orders the definitions and origins of all threads
  uint32_t event = 0;   // how many the trace had
  OriginId value = kBeforeStepping;
  OriginId steering = kBeforeStepping;  // its index or length, or else the latest branch
  uint16_t thread = 0;
  Kind kind = Kind::kNone;
  uint8_t flags = 0;

  [[nodiscard]] bool has(Flag flag) const { return (flags & flag) != 0; }
};
static_assert(sizeof(Definition) == 32);

// Where a register's value came from.
struct Origin {
  enum class Kind : uint8_t { kLoad, kMerge, kMade };  // made: a constant, or a library's result

  SiteKey site = 0;
  uint64_t address = 0;
  uint64_t base = 0;   // the address without its index
  uint64_t value = 0;  // as loaded, or an address that was made
  // For a load, the gravest and then the latest definition of its bytes. For a result, its call.
  Definition definition = {};
  uint32_t first_ordinal = 0;  // of the same site's definitions among those bytes
  uint32_t serial = 0;
  uint32_t event = 0;
  uint32_t size = 0;
  std::array<OriginId, 2> parents{};  // of a load: its base and its index
  uint16_t thread = 0;
  Kind kind = Kind::kMade;
  bool restores = false;  // a pop, or a return
};

// A thread's latest instruction or library call.
struct LastOperation {
  enum class Kind : uint8_t { kNothing, kAccess, kTransfer, kLibraryCall, kHeapCall, kGivingUp };
  struct Input {
    uint64_t value = 0;
    OriginId origin = kBeforeStepping;
  };

  SiteKey site = 0;
  uint64_t address = 0;  // of its operand, or its target
  // For an access: the origins of its base, its index, its other inputs, and the latest branch. For
  // a transfer: its target. For a call: its arguments.
  std::array<Input, 6> inputs{};
  OriginId check = kBeforeStepping;  // of the latest branch that could have given up
  uint8_t input_count = 0;
  Kind kind = Kind::kNothing;
  bool writes = false;
};

// A store outside every live block, a second free, or an ordinary free.
struct HeapNote {
  uint64_t address = 0;
  uint64_t size = 0;
  Definition by = {};
  Definition earlier = {};  // the guard's allocation, or the first free
};

struct Suppression {
  StepKey first;
  uint32_t last_ordinal = 0;
  // The memory that it allocates, or the frame that it enters, is suppressed until it is written.
  bool is_birth = false;
  bool is_constant = false;  // its executions are not counted, so it stands for them all
  // For static memory that nothing defines; `first` is then empty.
  uint64_t address = 0;
  uint64_t size = 0;

  bool operator==(const Suppression&) const = default;
};

// Stepping begins when the thread has made so many counted steps. With thread 0 it begins at once.
struct SteppingStart {
  ThreadKey thread = 0;
  uint64_t count = 0;
};

inline constexpr size_t kMostSuppressions = 64;

struct SteppingLog {
  static constexpr size_t kMostOrigins = size_t{1} << 21;
  static constexpr size_t kMostFrees = size_t{1} << 16;
  static constexpr size_t kMostMisuses = 16;

  struct Summary {
    uint64_t steps;
    uint64_t reached;  // a bit for each suppression
    uint64_t counted;  // by the thread that failed
    uint32_t origins;
    uint32_t frees;
    uint32_t misuses;
    bool is_out_of_memory;
    LastOperation fault;
  } summary;
  std::array<HeapNote, kMostMisuses> misuses;
  // These two are ring buffers.
  std::array<HeapNote, kMostFrees> frees;
  std::array<Origin, kMostOrigins> origins;
};

}  // namespace ptmon::lab
