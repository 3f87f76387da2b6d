// Resolves indirect calls by their consequences. If a ring shows a lock taken in `on_read`, and the
// only calls that the graph could not follow are like `conn->handler(conn)`, then one of those must
// have gone to `on_read` or to one of its callers. This adds that edge to the graph.
#pragma once

#include "decoder/snapshot/snapshot.h"
#include "localizer/inference/paths/flow_graph.h"

namespace ptmon::inference::paths {

class IndirectCallResolver {
 public:
  using BlockIds = std::vector<BlockId>;

  IndirectCallResolver(FlowGraph& graph, const decoder::Snapshot& snapshot, Budget& budget);

  // `near` is what the thread can reach after `from`. Links the indirect calls among those to a
  // function that leads to `wanted`: one that has direct callers too if `may_be_called_directly`,
  // and else one that has none, which is likelier. Returns whether anything was added.
  bool resolve(const BlockIds& from, const BlockIds& near, const x86::Point& wanted,
               bool may_be_called_directly);

  // The copies of an instruction when nothing is known of the path to it, as after a gap in the
  // ring.
  BlockIds find_anywhere(const x86::Point& wanted);

 private:
  // A function from which direct calls lead to a wanted one.
  struct Ancestor {
    x86::Point call;  // for the wanted function itself, the wanted instruction
    size_t callee;
  };

  std::vector<Ancestor> ancestors_of(const x86::Point& wanted);
  [[nodiscard]] BlockIds calls_through_pointers(const BlockIds& among) const;
  bool link_to(const BlockIds& call_sites, const std::vector<Ancestor>& ancestors,
               bool may_be_called_directly);
  bool is_run_by_loader(const x86::Point& point);
  BlockIds descend_to(const std::vector<Ancestor>& ancestors);

  FlowGraph& graph_;
  const decoder::Snapshot& snapshot_;
  Budget& budget_;
  std::set<uint64_t> routines_;  // the threads' start routines, which only the runtime calls
  std::map<const x86::Image*, std::vector<uint64_t>> run_by_loader_;
};

}  // namespace ptmon::inference::paths
