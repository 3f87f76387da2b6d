// Turns a run that failed into a proof: a bug that can be made to happen, and to go away, at will.
//
// 1. The failure must repeat, and the holds that it does not need are dropped.
// 2. One thread is paused so that the run passes (pause_search.h). The accesses that the pause has
//    reversed are the suspects (edges.h).
// 3. Their failing order is kept and the other thread is paused (diagnosis.h). If that passes too,
//    the bug is one of atomicity, and otherwise one of order. The test is from Jeffrey, Wang, Tian
//    and Gupta, "Isolating bugs in multithreaded programs using execution suppression".
// 4. For several rounds the schedule must fail and each reversal must pass, without exception.
//    Last, the schedule must fail without virtual time.
//
// A failure that falls short of any step is rejected, and is never a finding. Runs in the driver.
#pragma once

#include "lab/confirm/diagnosis.h"

namespace ptmon::lab {

struct Confirmed : Diagnosis {
  Schedule schedule;  // that fails, without the holds that it does not need
  Run failing;
  std::vector<Run> passing;  // one for each reversal
};

std::variant<Confirmed, Rejection> confirm(Trials& trials, Failure failure,
                                           const FactsOf& facts_of);

}  // namespace ptmon::lab
