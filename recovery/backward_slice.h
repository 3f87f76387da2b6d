// The backward slice of the failure within its idempotent regions, through data and control, to the
// shared reads that it depends on. The slice decides only whether a retry can help, never whether a
// retry is safe.
#pragma once

#include "recovery/idempotent_regions.h"
#include "recovery/site.h"

namespace ptmon::recovery {

class BackwardSlice {
 public:
  BackwardSlice(const Graph& graph, const Values& values, const IdempotentRegions& regions)
      : graph_(graph), values_(values), regions_(regions) {}

  void solve(SiteKind kind);

  // Whether the node reads shared memory at all, and whether such a read is in the slice.
  [[nodiscard]] bool reads_shared(NodeId id) const;
  [[nodiscard]] bool has_read_at(NodeId id) const;

  // Whether the failure depends on something from before the largest region.
  [[nodiscard]] bool reaches_beyond() const;

 private:
  struct Mark {
    Cells needed;  // before the node
    bool is_in_slice = false;
    bool must_fail = true;  // every path on from it reaches the site
  };

  [[nodiscard]] bool is_inside(NodeId id) const;
  void seed(SiteKind kind);
  void find_nodes_that_must_fail();
  [[nodiscard]] bool decides(NodeId id) const;
  bool update(NodeId id);

  const Graph& graph_;
  const Values& values_;
  const IdempotentRegions& regions_;
  Bounded<Mark, kMostNodes> marks_;
  Bounded<bool, kMostNodes> choice_matters_;  // for each interval
  bool site_is_in_slice_ = false;             // its own load may have given the bad value
  bool is_unconditional_ = false;             // reaching the site is the failure
  bool has_older_input_ = false;              // a slot that no region writes
};

}  // namespace ptmon::recovery
