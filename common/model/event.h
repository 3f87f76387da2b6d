#pragma once

#include <cstdint>
#include <string_view>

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
std::string_view name_of(Op op);

enum class Provenance : uint8_t { kWatchpoint, kProbe, kFault, kCall, kSample, kTrace };
std::string_view name_of(Provenance provenance);

struct Event {
  Interval time;
  ObjectId object = 0;
  SiteId site = kNoSite;         // in the user's code
  SiteId instruction = kNoSite;  // what really ran: perhaps inside memcpy or std::atomic
  ThreadId thread = 0;
  uint32_t iteration = 0;  // grows when the thread goes round a loop
  Op op = Op::kRead;
  Provenance provenance = Provenance::kWatchpoint;
  uint32_t detail = kNoDetail;  // its place in Timeline::details
};

}  // namespace ptmon
