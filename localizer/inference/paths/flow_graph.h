// The interprocedural control-flow graph of one thread. Each call has its own copy of the callee,
// so a basic block also identifies the call stack. That could be huge, so the graph is built
// lazily, as far as it is followed.
#pragma once

#include <deque>

#include "analysis/x86/activation.h"
#include "localizer/inference/paths/budget.h"
#include "localizer/inference/paths/path_set.h"
#include "localizer/inference/paths/recorded_imports.h"

namespace ptmon::inference::paths {

using Index = x86::Function::Index;

// Instructions that always run together. Only the last can be a call or a branch.
struct BasicBlock {
  x86::Activation* activation = nullptr;  // null for a junction, which only joins edges
  Index first = 0;
  Index last = 0;
  std::string_view import = {};
  // The return address that a record of its call would have. For a tail call, that lies in a
  // caller. It is 0 if it lies in the runtime.
  uint64_t return_address = 0;
  CallKinds kind = 0;
  bool calls = false;
  bool is_opaque = false;  // its call may go to code that the graph lacks
  bool is_expanded = false;
  std::vector<BlockId> next = {};
};

class FlowGraph {
 public:
  // The runtime before the thread's routine, and after it.
  static constexpr BlockId kStart = 0;
  static constexpr BlockId kEnd = 1;

  FlowGraph(x86::Activations& activations, Budget& budget);

  [[nodiscard]] const BasicBlock& operator[](BlockId id) const { return blocks_[id]; }
  [[nodiscard]] size_t size() const { return blocks_.size(); }

  // Beyond so many basic blocks, further callees stay opaque.
  void allow_growth_to(size_t size) { most_blocks_ = size; }
  const std::vector<BlockId>& next(BlockId id);

  // These add a function that is known to have run: as the thread's routine, or as a callee.
  void set_routine(x86::Activation& routine);
  void attach(x86::Activation& callee, BlockId caller);

  // Adds the callee of a basic block, however large the graph is. `entry` is a guess at the target
  // of an indirect call.
  x86::Activation* descend(BlockId caller, const std::optional<x86::Point>& entry = std::nullopt);

  [[nodiscard]] bool contains(const x86::Activation& activation) const {
    return copies_.contains(&activation);
  }
  BlockId block_at(x86::Activation& activation, Index index);
  BlockId entry_of(x86::Activation& activation);
  [[nodiscard]] std::vector<x86::Activation*> activations_of(const x86::Function& function) const;

  // The calls that lead there, innermost first.
  [[nodiscard]] std::vector<x86::Point> callers_of(const x86::Activation& activation) const;

  // The innermost call around a basic block whose target is only a guess, or null.
  [[nodiscard]] const x86::Activation* guess_around(BlockId id) const;
  [[nodiscard]] bool lies_in(BlockId id, const x86::Activation& outer) const;

 private:
  struct CalleeCopy {
    BlockId caller;
    BlockId exit;
    std::map<Index, BlockId> blocks;
  };

  [[nodiscard]] const BasicBlock& caller_of(const x86::Activation& callee) const {
    return blocks_[copies_.at(&callee).caller];
  }
  BlockId add_junction();
  void link(BlockId from, BlockId to);
  void link_return(BlockId from, BlockId call);
  void enter(BlockId caller, x86::Activation& callee);
  void expand_call(BlockId id);

  x86::Activations& activations_;
  Budget& budget_;
  std::set<const x86::Activation*> guessed_;
  std::deque<BasicBlock> blocks_;
  std::map<const x86::Activation*, CalleeCopy> copies_;
  std::multimap<const x86::Function*, x86::Activation*> by_function_;
  std::map<std::pair<BlockId, const x86::Function*>, x86::Activation*> callees_;
  size_t most_blocks_ = 0;
};

}  // namespace ptmon::inference::paths
