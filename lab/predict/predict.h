// Predicts, from one passing run, other orders of its threads that might fail.
//
// Vector clocks (ordering.h) leave the pairs of conflicting accesses that could be reordered
// (pairs.h). Each pair is ranked by what its other order might do (checks.h): cause a memory error,
// as in ConMem, or change a read that leads to a failure site, as in ConSeq. Both are from Wei
// Zhang, "Improving Concurrent Software Reliability via an Effect-Oriented Approach", 2013. Cycles
// in the order of locks are predicted too (lock_cycles.h).
//
// A prediction is a guess that a run will test, so the checks rank pairs and seldom drop one. Every
// hold in it names two steps of the trace, on different threads. Runs in the driver.
#pragma once

#include <set>
#include <vector>

#include "lab/predict/checks.h"
#include "lab/protocol/schedule.h"

namespace ptmon::lab {

// Two sites in the order in which they failed in production.
using ProductionPairs = std::set<std::pair<SiteKey, SiteKey>>;

struct Prediction {
  Suspicion suspicion;
  std::vector<SiteKey> sites;  // predictions with the same sites are about the same bug
  // Ways to force the order, the likeliest first. Each is added to the passing run's schedule.
  std::vector<std::vector<Hold>> forcings;
};

std::vector<Prediction> predict(const Trace& trace, const FactsOf& facts_of,
                                const ProductionPairs& from_production);

// Sites where threads are not switched, though they conflict with a concurrent access.
std::set<SiteKey> find_overlooked_sites(const Trace& trace);

}  // namespace ptmon::lab
