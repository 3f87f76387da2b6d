// Slices the zone back from the failure, through data and control, to the shared reads that feed
// it. The slice decides only whether a retry can help, never whether it is safe.
#pragma once

#include "recovery/site.h"
#include "recovery/zone.h"

namespace ptmon::recovery {

class Feeds {
 public:
  Feeds(const Graph& graph, const Values& values, const Zone& zone)
      : graph_(graph), values_(values), zone_(zone) {}

  void slice(SiteKind kind);

  // Whether the node reads shared memory at all, and whether that feeds the failure.
  [[nodiscard]] bool reads_shared(NodeId id) const;
  [[nodiscard]] bool feeds(NodeId id) const;

  // Whether the failure depends on something from before the zone.
  [[nodiscard]] bool reaches_beyond() const;

 private:
  struct Mark {
    Cells needed;  // before the node
    bool is_in_slice = false;
    bool must_fail = true;  // every path on from it reaches the site
  };

  [[nodiscard]] bool is_inside(NodeId id) const;
  void seed(SiteKind kind);
  void find_doomed_nodes();
  [[nodiscard]] bool decides(NodeId id) const;
  bool update(NodeId id);

  const Graph& graph_;
  const Values& values_;
  const Zone& zone_;
  Bounded<Mark, kMostNodes> marks_;
  Bounded<bool, kMostNodes> choice_matters_;  // for each stretch
  bool site_feeds_itself_ = false;
  bool is_unconditional_ = false;  // reaching the site is the failure
  bool has_older_input_ = false;   // a slot that the zone does not write
};

}  // namespace ptmon::recovery
