#include "recovery/backward_slice.h"

#include "recovery/liveness.h"

namespace ptmon::recovery {
namespace {

using x86::Lanes;

Lanes address_lanes(const Insn& insn) {
  Lanes lanes;
  for (const x86::MemoryOperand& operand : insn.memory) {
    lanes |= Lanes::general(operand.base) | Lanes::general(operand.index);
  }
  return lanes;
}

}  // namespace

bool BackwardSlice::is_inside(NodeId id) const {
  return id == graph_.site() || regions_.interval_of(id) != IdempotentRegions::kOutside;
}

bool BackwardSlice::reads_shared(NodeId id) const {
  const Routine* routine = graph_[id].insn->callee.routine;
  const MemoryRef::Kind kind = values_[id].load.kind;
  if (graph_[id].kind == NodeKind::kCall && routine != nullptr)
    return routine->role == Role::kReads;
  return kind == MemoryRef::kShared && !graph_[id].insn->callee.is_import();
}

bool BackwardSlice::has_read_at(NodeId id) const {
  return (marks_[id].is_in_slice || (id == graph_.site() && site_is_in_slice_)) && reads_shared(id);
}

bool BackwardSlice::reaches_beyond() const {
  const NodeId earliest = regions_.points().back().node;
  const Cells frame{Lanes::general(format::kRsp), {}};
  return has_older_input_ || (marks_[earliest].needed - frame) ||
         (is_unconditional_ && marks_[earliest].must_fail);
}

void BackwardSlice::seed(SiteKind kind) {
  const Insn& insn = *graph_[graph_.site()].insn;
  const bool divides = insn.operation == x86::Operation::kDivide;
  Cells& needed = marks_[graph_.site()].needed;
  is_unconditional_ = kind == SiteKind::kAssertion;
  site_is_in_slice_ = kind == SiteKind::kBadTarget || (kind == SiteKind::kFault && divides);
  if (site_is_in_slice_) {
    needed = {insn.effects.reads, stack_use_of(graph_, values_, regions_, graph_.site()).reads};
  } else if (kind == SiteKind::kFault) {
    needed.lanes = address_lanes(insn);
  } else if (kind == SiteKind::kInsideCall) {
    needed.lanes = x86::integer_arguments(insn.callee.routine->argument_count());
  }
}

void BackwardSlice::find_nodes_that_must_fail() {
  for (bool has_changed = true; std::exchange(has_changed, false);) {
    for (const NodeId id : regions_.nodes()) {
      if (id == graph_.site() || !marks_[id].must_fail) continue;
      graph_.for_each_successor(id, [&](NodeId next) {
        marks_[id].must_fail &= is_inside(next) && marks_[next].must_fail;
      });
      has_changed |= !marks_[id].must_fail;
    }
  }
}

// Whether the node is a branch that can avoid the failure, or choose between values in the slice.
bool BackwardSlice::decides(NodeId id) const {
  if (graph_[id].kind != NodeKind::kPlain || graph_[id].insn->flow == x86::Flow::kNext)
    return false;
  size_t ways = 0;
  bool can_leave = false;
  bool can_commit = false;
  graph_.for_each_successor(id, [&](NodeId next) {
    ++ways;
    can_leave |= !is_inside(next);
    can_commit |= is_inside(next) && marks_[next].must_fail;
  });
  return ways > 1 && (can_leave || (can_commit && !marks_[id].must_fail) ||
                      choice_matters_[regions_.interval_of(id)]);
}

bool BackwardSlice::update(NodeId id) {
  Cells needed;
  graph_.for_each_successor(id, [&](NodeId next) {
    if (is_inside(next)) needed |= marks_[next].needed;
  });
  const x86::Effects& effects = graph_[id].insn->effects;
  const Facts& facts = values_[id];
  const bool is_call = graph_[id].kind == NodeKind::kCall;
  const StackUse stack = stack_use_of(graph_, values_, regions_, id);
  const Cells written{is_call ? facts.clobbers : effects.may_write - Lanes::general(format::kRsp),
                      stack.may_write};
  const bool is_in_slice = (needed & written) || decides(id);
  needed = needed - Cells{is_call ? facts.clobbers : effects.must_write, stack.must_write};
  if (is_in_slice) {
    Lanes inputs = is_call ? facts.convention.reads : effects.reads;
    // Where a slot is does not depend on data.
    if (facts.load.kind == MemoryRef::kSlot || facts.store.kind == MemoryRef::kSlot) {
      inputs -= address_lanes(*graph_[id].insn);
    }
    const bool reads_older_slot = facts.load.kind == MemoryRef::kSlot && !stack.reads;
    has_older_input_ |= reads_older_slot;
    needed |= {inputs, stack.reads};
  }

  Mark& mark = marks_[id];
  bool has_changed = static_cast<bool>(needed - mark.needed) || (is_in_slice && !mark.is_in_slice);
  mark.needed |= needed;
  mark.is_in_slice |= is_in_slice;
  if (is_in_slice && !regions_.dominates_site(id)) {
    has_changed |= !std::exchange(choice_matters_[regions_.interval_of(id)], true);
  }
  return has_changed;
}

void BackwardSlice::solve(SiteKind kind) {
  marks_.assign(graph_.size(), {});
  choice_matters_.assign(graph_.size(), false);
  has_older_input_ = false;
  seed(kind);
  find_nodes_that_must_fail();
  for (bool has_changed = true; std::exchange(has_changed, false);) {
    for (const NodeId id : regions_.nodes()) has_changed |= update(id);
  }
}

}  // namespace ptmon::recovery
