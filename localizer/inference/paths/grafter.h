// Adds code to a graph that a thread is known to have run, though no direct call leads there.
#pragma once

#include <set>

#include "decoder/snapshot/snapshot.h"
#include "localizer/inference/paths/flow_graph.h"

namespace ptmon::inference::paths {

class Grafter {
 public:
  using Pieces = std::vector<PieceId>;

  Grafter(FlowGraph& graph, const decoder::Snapshot& snapshot, Budget& budget);

  // One of the calls through a pointer that are `near` must have led there, most likely to a
  // function that nothing else calls. Returns whether anything was added.
  bool graft(const Pieces& from, const Pieces& near, const x86::Point& wanted,
             bool may_be_called_directly);

  // Where the way there is unknown.
  Pieces find_anywhere(const x86::Point& wanted);

 private:
  // A function from which direct calls lead to a wanted one.
  struct Ancestor {
    x86::Point call;  // for the wanted function itself, the wanted instruction
    size_t callee;
  };

  std::vector<Ancestor> ancestors_of(const x86::Point& wanted);
  [[nodiscard]] Pieces calls_through_pointers(const Pieces& among) const;
  bool graft_on(const Pieces& hosts, const std::vector<Ancestor>& ancestors,
                bool may_be_called_directly);
  bool is_run_by_loader(const x86::Point& point);
  Pieces descend_to(const std::vector<Ancestor>& ancestors);

  FlowGraph& graph_;
  const decoder::Snapshot& snapshot_;
  Budget& budget_;
  std::set<uint64_t> routines_;  // no thread calls these
  std::map<const x86::Image*, std::vector<uint64_t>> run_by_loader_;
};

}  // namespace ptmon::inference::paths
