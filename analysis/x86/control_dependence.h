// Control dependence: which blocks of a function each branch decides, by post-dominators. A path
// that cannot return, such as a failed assertion, depends on its branch. The code after that branch
// does not, although in the strict sense it would.
#pragma once

#include <optional>
#include <vector>

#include "analysis/x86/function.h"

namespace ptmon::x86 {

class ControlDependence {
 public:
  using BlockId = Function::BlockId;

  explicit ControlDependence(const Function& function);

  // The blocks that run if the block's branch goes one way, with no other branch in between.
  [[nodiscard]] std::vector<BlockId> decided_by(BlockId block) const;

  // Where the branch's paths meet again. Nothing if they do not, or if only one goes on.
  [[nodiscard]] std::optional<BlockId> join_of(BlockId block) const;

  // The successor on the shortest path to a return, if there is such a path.
  [[nodiscard]] std::optional<BlockId> way_out_of(BlockId block) const { return way_out_[block]; }

  // The blocks that run in every call.
  [[nodiscard]] std::vector<BlockId> unconditional() const;

  [[nodiscard]] bool returns_from(BlockId block) const { return function_.returns_from(block); }

 private:
  void find_successors();
  [[nodiscard]] std::vector<BlockId> postorder_from_exit() const;
  void find_post_dominators();

  const Function& function_;
  BlockId exit_;  // stands for everything after the function

  std::vector<std::vector<BlockId>> successors_;  // without those that cannot return
  std::vector<std::optional<BlockId>> way_out_;
  std::vector<BlockId> post_dominator_;
};

}  // namespace ptmon::x86
