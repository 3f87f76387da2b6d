// Which registers and stack bytes the thread may still read, on any path on from a node: the paths
// that do not fail above all.
#pragma once

#include "recovery/zone.h"

namespace ptmon::recovery {

struct Live {
  Cells read;
  // No instruction in the graph reads these, but a callee or a caller outside it may. That cannot
  // be so where they are undefined.
  x86::Lanes passed;
};

// What a node does to the followed stack words.
struct StackUse {
  StackBytes reads;
  StackBytes may_write;
  StackBytes must_write;
};
StackUse stack_use_of(const Graph& graph, const Values& values, const Zone& zone, NodeId id);

class Liveness {
 public:
  Liveness(const Graph& graph, const Values& values, const Zone& zone)
      : graph_(graph), values_(values), zone_(zone) {}

  // `results` are the lanes that the outermost function's caller may read.
  void solve(const x86::Lanes& results);

  [[nodiscard]] const Live& before(NodeId id) const { return live_[id]; }

 private:
  void step_back(NodeId id, Live& live) const;
  void step_back_over_call(NodeId id, Live& live) const;

  const Graph& graph_;
  const Values& values_;
  const Zone& zone_;
  x86::Lanes results_;
  Bounded<Live, kMostNodes> live_;
  Bounded<bool, kMostNodes> is_stale_;
};

}  // namespace ptmon::recovery
