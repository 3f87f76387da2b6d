// The methods that need no more than one function to be called. Each returns its proposals with the
// likeliest first, and localize.cc holds them to the rules of evidence. access_pairs/method.h and
// first_failure/method.h have the other two.
#pragma once

#include "localizer/evidence/accesses.h"
#include "localizer/runs/dataset.h"

namespace ptmon::localizer {

// The lock cycle that the monitor found, with the place where each lock was taken.
std::optional<Finding> find_deadlock(const AnalyzedRun& failed);

// A block that one thread freed, and that the failing thread then used or freed again. It needs no
// passing run, but only counts where the rings show that nobody was given the block in between.
std::vector<Finding> find_lifetime_errors(const Catalog& catalog, const AnalyzedRun& failed);

// A retry that passes after a write has shown both orders of one pair: the read before the write
// fails, and after it passes.
std::optional<Finding> find_late_write(const AnalyzedRun& failed);

// The bug that a hunt proved with this run.
std::optional<Finding> find_confirmed(const AnalyzedRun& failed);

// The finding that `ptmon isolate` has left in a dump.
// If a hunt has also confirmed the bug, this is that finding, with the isolation added to it.
std::optional<Finding> find_isolated(const Catalog& catalog, const AnalyzedRun& failed);

// Falcon, after Park, Vuduc and Harrold: the statistical baseline for the other methods. It sees
// only accesses that ran, to one variable at a time.
// It ranks by suspiciousness, the Jaccard index of a pattern's runs and the failing ones.
std::vector<Finding> find_by_falcon(const Dataset& dataset);

// Pattern mining, after Tabaei Befrouei, Wang and Weissenbacher. It knows no kind of bug: it names
// the dependences that failing runs have and passing ones lack.
std::vector<Finding> find_by_patterns(const Catalog& catalog, const Dataset& dataset);

// Program invariants, after Wang, Ding, Gui and Liu. It names the functions in which something that
// holds in every reference run stops holding.
// The reference runs are the dataset's own, or else its passing runs.
std::vector<Finding> find_by_invariants(const Catalog& catalog, const Dataset& dataset);

}  // namespace ptmon::localizer
