// From a run that failed to a bug that can be made to happen, and to go away, on demand.
#pragma once

#include "lab/confirm/diagnosis.h"

namespace ptmon::lab {

struct Confirmed {
  Proof proof;
  Schedule schedule;  // no more than it takes
  Run failing;
  std::vector<Run> passing;      // one for each reversal
  std::vector<Hold> essentials;  // what puts the proof's accesses in their failing order
  std::vector<Schedule> reversals;
};

std::variant<Confirmed, Doubt> confirm(Trials& trials, Failure failure, const FactsOf& facts_of);

}  // namespace ptmon::lab
