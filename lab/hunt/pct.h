// Random schedules after PCT (Burckhardt et al., ASPLOS 2010): random priorities, and a few points
// at which the running thread falls to the lowest.
#pragma once

#include <map>
#include <random>

#include "lab/predict/trace.h"
#include "lab/protocol/schedule.h"

namespace ptmon::lab {

// PCT draws its points evenly from all steps, so a hot loop would get nearly all of them. We draw a
// site first, among those where a switch can matter, and then one of the steps seen there.
class RandomSchedules {
 public:
  explicit RandomSchedules(uint64_t seed) : random_(seed) {}

  void learn(const Trace& trace);
  Schedule next();

 private:
  struct Site {
    std::vector<StepKey> steps;  // a reservoir sample that favours recent runs
    uint64_t seen = 0;
  };

  uint64_t below(uint64_t bound) { return random_() % bound; }

  std::mt19937_64 random_;
  std::map<SiteKey, Site> sites_;
  uint64_t longest_sleep_ = 0;
};

}  // namespace ptmon::lab
