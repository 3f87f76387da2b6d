// Schedules, which the driver hands to the library and stores for a replay.
#pragma once

#include <cstdint>
#include <vector>

#include "lab/protocol/event.h"

namespace ptmon::lab {

// The runnable thread of the highest priority runs. The policy gives each its first priority.
enum class Policy : uint32_t { kOldestFirst, kYoungestFirst, kRandom };

// A timed wait: a thread stays before one step until another thread has made another.
struct Hold {
  enum Flag : uint32_t {
    kUntilArrival = 1,     // it is enough that the other thread stands before its step
    kHoldsAllThreads = 2,  // third threads that reach the same site wait as well
    kIsSoft = 4,           // gives up before the others do
    kStaysBehind = 8,      // once released, it gets the lowest priority, not the highest
  };

  StepKey at;
  StepKey until;
  uint32_t flags = 0;

  [[nodiscard]] bool has(Flag flag) const { return (flags & flag) != 0; }
  auto operator<=>(const Hold&) const = default;
};

// PCT's change point: before this step the thread falls to the lowest priority.
struct Demotion {
  StepKey at;
  uint64_t pause = 0;  // nanoseconds, since no priority overtakes a sleep
};

// All that decides the order of a run's threads.
struct Schedule {
  Policy policy = Policy::kOldestFirst;
  uint64_t seed = 0;
  std::vector<Hold> holds = {};
  std::vector<Demotion> demotions = {};
};

}  // namespace ptmon::lab
