// Which registers and stack bytes the thread may still read, on any path on from a node: above all
// on the paths that do not fail.
#pragma once

#include "recovery/idempotent_regions.h"

namespace ptmon::recovery {

struct Live {
  Cells read;
  // No instruction in the graph reads these lanes, but a callee or a caller outside the graph may,
  // unless they are in State::undefined.
  x86::Lanes passed;
};

// What a node does to the tracked stack words.
struct StackUse {
  StackBytes reads;
  StackBytes may_write;
  StackBytes must_write;
};
StackUse stack_use_of(const Graph& graph, const Values& values, const IdempotentRegions& regions,
                      NodeId id);

class Liveness {
 public:
  Liveness(const Graph& graph, const Values& values, const IdempotentRegions& regions)
      : graph_(graph), values_(values), regions_(regions) {}

  // `results` are the lanes that the outermost function's caller may read.
  void solve(const x86::Lanes& results);

  [[nodiscard]] const Live& before(NodeId id) const { return live_[id]; }

 private:
  void step_back(NodeId id, Live& live) const;
  void step_back_over_call(NodeId id, Live& live) const;

  const Graph& graph_;
  const Values& values_;
  const IdempotentRegions& regions_;
  x86::Lanes results_;
  Bounded<Live, kMostNodes> live_;
  Bounded<bool, kMostNodes> is_stale_;
};

}  // namespace ptmon::recovery
