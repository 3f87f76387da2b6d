// What the lab's library records. One thread runs at a time, so a trace is one total order.
#pragma once

#include <compare>
#include <cstdint>

namespace ptmon::lab {

// An instruction, the same in every run of one hunt: the number that the driver gave its module,
// and its address in the file. For a call to a hooked routine it is the call's last byte.
using SiteKey = uint64_t;
inline constexpr unsigned kOffsetBits = 48;

constexpr SiteKey site_key(uint32_t module, uint64_t offset) {
  return uint64_t{module} << kOffsetBits | offset;
}
constexpr uint32_t module_of(SiteKey site) { return static_cast<uint32_t>(site >> kOffsetBits); }
constexpr uint64_t offset_of(SiteKey site) { return site & ((uint64_t{1} << kOffsetBits) - 1); }

// A hash of which child of which creator a thread is. Unlike its number, no schedule changes it.
using ThreadKey = uint32_t;

// Names a step: one execution of a site, the same in every run that gets there the same way.
struct StepKey {
  SiteKey site = 0;
  ThreadKey thread = 0;
  uint32_t ordinal = 0;  // how many events the thread had at this site before

  auto operator<=>(const StepKey&) const = default;
};

enum class Action : uint8_t {
  kRead,
  kWrite,
  kUpdate,  // reads and writes as one step
  kAllocate,
  kFree,
  kLock,
  kReadLock,
  kLockFailed,  // a try, or a timed lock that ran out
  kUnlock,
  kDestroy,
  kWait,  // on a condition or a futex. The mutex has kUnlock and kLock events of its own
  kWake,  // value: the index of the kSignal, or kNoEvent after a time-out
  kSignal,
  kTake,
  kPost,
  kArrive,
  kLeave,
  kCreate,  // address: the new thread's number
  kStart,
  kEnd,
  kJoin,   // address: the joined thread's number
  kSleep,  // or a yield. value: nanoseconds
  kExit,
};

inline constexpr uint32_t kNoEvent = UINT32_MAX;

struct Event {
  enum Flag : uint8_t {
    kHasValue = 1,  // the first eight bytes at most: as read, or else as written
    kIsRange = 2,   // by a library routine or a string instruction
    kIsQuiet = 4,   // at a site where threads are not switched, so no hold can name it
    kTimedOut = 8,
  };

  SiteKey site = 0;
  uint64_t address = 0;
  uint64_t value = 0;
  uint64_t time = 0;  // on the scheduler's clock: nanoseconds from the start, strictly rising
  uint32_t size = 0;
  uint32_t ordinal = 0;
  uint32_t thread = 0;  // from 1, in order of creation
  Action action = Action::kRead;
  uint8_t flags = 0;

  [[nodiscard]] bool has(Flag flag) const { return (flags & flag) != 0; }
  [[nodiscard]] bool is_access() const { return action <= Action::kUpdate; }
  [[nodiscard]] bool reads() const { return action == Action::kRead || action == Action::kUpdate; }
  [[nodiscard]] bool writes() const {
    return action == Action::kWrite || action == Action::kUpdate;
  }
  [[nodiscard]] int64_t signed_value() const {
    const unsigned spare = size == 0 || size >= 8 ? 0 : 64 - 8 * size;
    return static_cast<int64_t>(value << spare) >> spare;
  }
  [[nodiscard]] bool acquires() const {
    return action == Action::kLock || action == Action::kReadLock;
  }
};
static_assert(sizeof(Event) == 48);

}  // namespace ptmon::lab
