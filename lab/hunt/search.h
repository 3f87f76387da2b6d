// Tries one schedule after another, until a failure is confirmed.
#pragma once

#include "lab/hunt/hunt_state.h"
#include "lab/predict/predict.h"

namespace ptmon::lab {

struct SearchSetup {
  ProductionPairs from_production;
  uint64_t deadline = 0;       // CLOCK_MONOTONIC
  uint64_t last_deadline = 0;  // for a confirmation that has begun
  bool infers_invariants = false;
};

// What a search has seen, short of a confirmed bug.
struct SearchLog {
  struct Failing {
    Outcome outcome;
    std::string errors;
  };

  std::optional<Run> passing;      // the first
  std::optional<Failing> failing;  // the first
  uint64_t failures = 0;
  std::map<Rejection, Outcome> rejections;
  std::optional<Outcome> unfinished;  // was being confirmed when the time ran out
};

// Returns nothing if the time or the runs are used up, or if the program fails in every order.
std::optional<Confirmed> search(HuntState& state, SearchSetup setup, SearchLog& log);

}  // namespace ptmon::lab
