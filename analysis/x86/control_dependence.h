// Which blocks of a function each branch decides, by post-dominators. A way that cannot return,
// such as a failed assertion, depends on its branch. The code after that branch does not.
#pragma once

#include <optional>
#include <vector>

#include "analysis/x86/function.h"

namespace ptmon::x86 {

class ControlDependence {
 public:
  using BlockId = Function::BlockId;

  explicit ControlDependence(const Function& function);

  // Those that run if the block's branch goes one way, with no other branch in between.
  [[nodiscard]] std::vector<BlockId> decided_by(BlockId block) const;

  // Where the branch's ways meet again. Nothing if they do not, or if only one goes on.
  [[nodiscard]] std::optional<BlockId> join_of(BlockId block) const;

  // The successor on the shortest way to a return, if there is such a way.
  [[nodiscard]] std::optional<BlockId> way_out_of(BlockId block) const { return way_out_[block]; }

  // Those that run in every call.
  [[nodiscard]] std::vector<BlockId> unconditional() const;

  [[nodiscard]] bool returns_from(BlockId block) const { return returns_[block]; }

 private:
  void find_ways();
  [[nodiscard]] std::vector<BlockId> postorder_from_exit() const;
  void find_post_dominators();

  const Function& function_;
  BlockId exit_;  // stands for everything after the function
  std::vector<bool> returns_;
  std::vector<std::vector<BlockId>> ways_;
  std::vector<std::optional<BlockId>> way_out_;
  std::vector<BlockId> post_dominator_;
};

}  // namespace ptmon::x86
