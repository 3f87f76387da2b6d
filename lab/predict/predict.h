// From one passing run, the orders that are worth forcing.
#pragma once

#include <set>
#include <vector>

#include "lab/predict/checks.h"
#include "lab/protocol/rules.h"

namespace ptmon::lab {

// Two sites in the order in which they failed in production.
using LeadSites = std::set<std::pair<SiteKey, SiteKey>>;

struct Prediction {
  Suspicion suspicion;
  std::vector<SiteKey> sites;  // predictions with the same sites are about the same bug
  // Ways to force it, the likeliest first. Each is added to the schedule of the passing run.
  std::vector<std::vector<Hold>> forcings;
};

std::vector<Prediction> predict(const Trace& trace, const FactsOf& facts_of,
                                const LeadSites& leads);

// `then` waits for `first`. `first` waits too, less firmly, until `then` is about to happen: the
// other thread may have tests to pass on its way, which `first` would make it fail.
std::vector<Hold> force_pair(const Trace& trace, uint32_t first, uint32_t then);

// Sites where threads are not switched, though they conflict with a concurrent access.
std::set<SiteKey> find_overlooked_sites(const Trace& trace);

}  // namespace ptmon::lab
