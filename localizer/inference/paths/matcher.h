// Places a thread's waypoints in its graph, and so finds what it ran between each two.
//
// A forward pass gives each waypoint the copies of its call that are reachable from the waypoint
// before. A call that would have been recorded is a barrier, which no path may pass. A backward
// pass then drops the copies from which the next waypoint cannot be reached.
#pragma once

#include <memory>

#include "localizer/inference/paths/budget.h"
#include "localizer/inference/paths/path_set.h"
#include "localizer/inference/paths/waypoints.h"

namespace ptmon::inference::paths {

// From one waypoint to the next.
struct PathStep {
  std::shared_ptr<const PathSet> paths;
  Interval time;
  bool is_gap = false;  // no path was found, so it has only what may have come first
};

// The first waypoint has its basic blocks, and so may the last. Fills in the others, and drops
// those that say nothing about the program's code. A last one without any stands for an unknown
// position.
std::vector<PathStep> match(FlowGraph& graph, const decoder::Snapshot& snapshot,
                            std::vector<Waypoint>& waypoints, Budget& budget);

}  // namespace ptmon::inference::paths
