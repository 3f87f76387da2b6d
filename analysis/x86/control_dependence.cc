#include "analysis/x86/control_dependence.h"

#include <algorithm>

namespace ptmon::x86 {

ControlDependence::ControlDependence(const Function& function)
    : function_(function), exit_(static_cast<BlockId>(function.blocks().size())) {
  find_successors();
  find_post_dominators();
}

void ControlDependence::find_successors() {
  const auto blocks = function_.blocks();
  successors_.resize(exit_);
  std::vector<BlockId> pending;
  std::vector<bool> can_return(exit_);
  for (BlockId id = 0; id < exit_; ++id) {
    if (!returns_from(id)) continue;
    successors_[id].push_back(exit_);
    pending.push_back(id);
    can_return[id] = true;
  }
  way_out_.resize(exit_);
  for (size_t next = 0; next < pending.size(); ++next) {
    for (const BlockId earlier : blocks[pending[next]].predecessors) {
      if (!way_out_[earlier]) way_out_[earlier] = pending[next];
      if (!can_return[earlier]) pending.push_back(earlier);
      can_return[earlier] = true;
    }
  }
  for (BlockId id = 0; id < exit_; ++id) {
    for (const BlockId next : blocks[id].successors) {
      if (can_return[id] && !can_return[next]) continue;
      // Each iteration of an endless loop is taken as a call of its own.
      const bool ends_iteration = !can_return[id] && blocks[next].rank <= blocks[id].rank;
      successors_[id].push_back(ends_iteration ? exit_ : next);
    }
    if (successors_[id].empty()) successors_[id].push_back(exit_);
  }
}

std::vector<ControlDependence::BlockId> ControlDependence::postorder_from_exit() const {
  std::vector<std::vector<BlockId>> sources(exit_ + 1);
  for (BlockId id = 0; id < exit_; ++id) {
    for (const BlockId next : successors_[id]) sources[next].push_back(id);
  }
  std::vector<BlockId> postorder;
  std::vector<bool> seen(exit_ + 1);
  for (std::vector<BlockId> path{exit_}; !path.empty();) {
    std::vector<BlockId>& left = sources[path.back()];
    if (left.empty()) {
      postorder.push_back(path.back());
      path.pop_back();
      continue;
    }
    if (!seen[left.back()]) path.push_back(left.back());
    seen[left.back()] = true;
    left.pop_back();
  }
  return postorder;
}

// The iterative algorithm of Cooper, Harvey and Kennedy, on the reversed graph.
void ControlDependence::find_post_dominators() {
  constexpr BlockId kNotYet = UINT32_MAX;
  const std::vector<BlockId> postorder = postorder_from_exit();
  std::vector<size_t> number(exit_ + 1);
  for (size_t i = 0; i < postorder.size(); ++i) number[postorder[i]] = i;
  post_dominator_.assign(exit_ + 1, kNotYet);
  post_dominator_[exit_] = exit_;
  const auto meet = [&](BlockId a, BlockId b) {
    while (a != b) {
      BlockId& farther = number[a] < number[b] ? a : b;
      farther = post_dominator_[farther];
    }
    return a;
  };
  for (bool changed = true; changed;) {
    changed = false;
    for (auto id = std::next(postorder.rbegin()); id != postorder.rend(); ++id) {
      BlockId common = kNotYet;
      for (const BlockId next : successors_[*id]) {
        if (post_dominator_[next] == kNotYet) continue;
        common = common == kNotYet ? next : meet(common, next);
      }
      changed |= post_dominator_[*id] != common;
      post_dominator_[*id] = common;
    }
  }
  std::ranges::replace(post_dominator_, kNotYet, exit_);
}

std::vector<ControlDependence::BlockId> ControlDependence::decided_by(BlockId block) const {
  std::vector<BlockId> decided;
  for (BlockId id : function_.blocks()[block].successors) {
    for (; id != post_dominator_[block] && id != exit_; id = post_dominator_[id]) {
      decided.push_back(id);
    }
  }
  std::ranges::sort(decided);
  decided.erase(std::unique(decided.begin(), decided.end()), decided.end());
  return decided;
}

std::optional<ControlDependence::BlockId> ControlDependence::join_of(BlockId block) const {
  if (successors_[block].size() < 2 || post_dominator_[block] == exit_) return std::nullopt;
  return post_dominator_[block];
}

std::vector<ControlDependence::BlockId> ControlDependence::unconditional() const {
  std::vector<BlockId> always;
  if (exit_ == 0) return always;
  for (BlockId id = function_.blocks_by_rank()[0]; id != exit_; id = post_dominator_[id]) {
    always.push_back(id);
  }
  return always;
}

}  // namespace ptmon::x86
