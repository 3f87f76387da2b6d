// What the threads of a run did, and to which objects.
#pragma once

#include "common/format/dump.h"
#include "common/model/catalog.h"
#include "common/model/interval.h"

namespace ptmon {

using ThreadId = uint32_t;
using ObjectId = uint32_t;
inline constexpr ObjectId kNoObject = UINT32_MAX;
inline constexpr uint32_t kNoDetail = UINT32_MAX;

enum class Op : uint8_t {
  kRead,
  kWrite,
  kFree,
  kAllocate,
  kLock,
  kReadLock,
  kUnlock,
  kDestroy,
  kWait,
  kWake,
  kSignal,
  kTake,
  kPost,
  kArrive,
  kLeave,
  kOnce,
  kCreate,
  kStart,
  kEnd,
  kJoin,
};

enum class Provenance : uint8_t { kWatchpoint, kProbe, kFault, kCall, kSample, kTrace };

enum class ObjectKind : uint8_t { kMemory, kBlock, kLock, kCondition, kThread };

// Something at one address in this run. A thread's address is its number. Memory that a trace shows
// has the address 0 if the real one could not be recovered.
struct Object {
  ObjectKind kind = ObjectKind::kMemory;
  LocationId location = kNoLocation;
  uint64_t address = 0;
  uint64_t size = 0;

  [[nodiscard]] bool overlaps(uint64_t begin, uint64_t length) const {
    return begin < address + size && address < begin + length;
  }
};

// The call stack and the value of an event, where they are known. Events that agree in both may
// share one.
struct EventDetail {
  std::vector<SiteId> stack;  // innermost first
  std::optional<uint64_t> value = {};
};

struct Event {
  Interval time;
  ObjectId object = 0;
  SiteId site = kNoSite;         // in the user's code
  SiteId instruction = kNoSite;  // what really ran, perhaps inside memcpy or std::atomic
  ThreadId thread = 0;
  uint32_t iteration = 0;  // grows when the thread goes round a loop
  Op op = Op::kRead;
  Provenance provenance = Provenance::kWatchpoint;
  uint32_t detail = kNoDetail;  // an index into Timeline::details
};

}  // namespace ptmon
