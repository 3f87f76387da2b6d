// The plain parts of a schedule, which the driver hands to the library and stores for a replay.
#pragma once

#include <cstdint>

#include "lab/protocol/event.h"

namespace ptmon::lab {

// The runnable thread of the highest priority runs. This gives each its first priority.
enum class Policy : uint32_t { kOldestFirst, kYoungestFirst, kRandom };

// A timed wait: a thread stays before one step until another thread has made another.
struct Hold {
  enum Flag : uint32_t {
    kUntilArrival = 1,  // it is enough that the other thread stands before its step
    kHoldsCrowd = 2,    // third threads that reach the same site wait as well
    kIsSoft = 4,        // gives up before the others do
    kStaysBehind = 8,   // once released, it does not take the turn from the other thread
  };

  Step at;
  Step until;
  uint32_t flags = 0;
  uint32_t unused = 0;

  [[nodiscard]] bool has(Flag flag) const { return (flags & flag) != 0; }
  auto operator<=>(const Hold&) const = default;
};

// PCT's change point: before this step the thread falls to the lowest priority.
struct Demotion {
  Step at;
  uint64_t pause = 0;  // nanoseconds, since no priority overtakes a sleep
};

}  // namespace ptmon::lab
