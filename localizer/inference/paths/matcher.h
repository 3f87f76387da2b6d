// Fits a thread's anchors to its graph, and so finds what it ran between each two.
#pragma once

#include <memory>

#include "localizer/inference/paths/anchors.h"
#include "localizer/inference/paths/budget.h"
#include "localizer/inference/paths/span.h"

namespace ptmon::inference::paths {

// From one anchor to the next.
struct Step {
  std::shared_ptr<const Span> span;
  Interval time;
  bool is_gap = false;  // no way was found, and the span has only what may have come first
};

// The first anchor has its pieces, and so may the last. Fills in the others, and drops those that
// say nothing about the program's code. A last one without pieces stands for an unknown position.
std::vector<Step> match(FlowGraph& graph, const decoder::Snapshot& snapshot,
                        std::vector<Anchor>& anchors, Budget& budget);

}  // namespace ptmon::inference::paths
