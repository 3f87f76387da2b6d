#pragma once

#include <vector>

#include "lab/protocol/rules.h"

namespace ptmon::lab {

// All that decides the order of a run's threads.
struct Schedule {
  Policy policy = Policy::kOldestFirst;
  uint64_t seed = 0;
  std::vector<Hold> holds = {};
  std::vector<Demotion> demotions = {};
};

}  // namespace ptmon::lab
