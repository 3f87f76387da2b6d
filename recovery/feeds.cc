#include "recovery/feeds.h"

#include "recovery/liveness.h"

namespace ptmon::recovery {
namespace {

using x86::Lanes;

Lanes address_lanes(const Step& step) {
  Lanes lanes;
  for (const x86::MemoryOperand& operand : step.memory) {
    lanes |= Lanes::general(operand.base) | Lanes::general(operand.index);
  }
  return lanes;
}

}  // namespace

bool Feeds::is_inside(NodeId id) const {
  return id == graph_.site() || zone_.stretch_of(id) != Zone::kOutside;
}

bool Feeds::reads_shared(NodeId id) const {
  const Routine* routine = graph_[id].step->callee.routine;
  const Place::Kind kind = values_[id].load.kind;
  if (graph_[id].kind == NodeKind::kCall && routine != nullptr)
    return routine->role == Role::kReads;
  return kind == Place::kShared && !graph_[id].step->callee.is_import();
}

bool Feeds::feeds(NodeId id) const {
  return (marks_[id].is_in_slice || (id == graph_.site() && site_feeds_itself_)) &&
         reads_shared(id);
}

bool Feeds::reaches_beyond() const {
  const NodeId earliest = zone_.points().back().node;
  const Cells frame{Lanes::general(format::kRsp), {}};
  return has_older_input_ || (marks_[earliest].needed - frame) ||
         (is_unconditional_ && marks_[earliest].must_fail);
}

void Feeds::seed(SiteKind kind) {
  const Step& step = *graph_[graph_.site()].step;
  const bool divides = step.operation == x86::Operation::kDivide;
  Cells& needed = marks_[graph_.site()].needed;
  is_unconditional_ = kind == SiteKind::kAssertion;
  site_feeds_itself_ = kind == SiteKind::kBadTarget || (kind == SiteKind::kFault && divides);
  if (site_feeds_itself_) {
    needed = {step.effects.reads, stack_use_of(graph_, values_, zone_, graph_.site()).reads};
  } else if (kind == SiteKind::kFault) {
    needed.lanes = address_lanes(step);
  } else if (kind == SiteKind::kInsideCall) {
    needed.lanes = x86::integer_arguments(step.callee.routine->arguments);
  }
}

void Feeds::find_doomed_nodes() {
  for (bool has_changed = true; std::exchange(has_changed, false);) {
    for (const NodeId id : zone_.nodes()) {
      if (id == graph_.site() || !marks_[id].must_fail) continue;
      graph_.for_each_successor(id, [&](NodeId next) {
        marks_[id].must_fail &= is_inside(next) && marks_[next].must_fail;
      });
      has_changed |= !marks_[id].must_fail;
    }
  }
}

// Whether it is a branch that can avoid the failure, or choose between the values that feed it.
bool Feeds::decides(NodeId id) const {
  if (graph_[id].kind != NodeKind::kPlain || graph_[id].step->flow == x86::Flow::kNext)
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
                      choice_matters_[zone_.stretch_of(id)]);
}

bool Feeds::update(NodeId id) {
  Cells needed;
  graph_.for_each_successor(id, [&](NodeId next) {
    if (is_inside(next)) needed |= marks_[next].needed;
  });
  const x86::Effects& effects = graph_[id].step->effects;
  const Facts& facts = values_[id];
  const bool is_call = graph_[id].kind == NodeKind::kCall;
  const StackUse stack = stack_use_of(graph_, values_, zone_, id);
  const Cells written{is_call ? facts.clobbers : effects.may_write - Lanes::general(format::kRsp),
                      stack.may_write};
  const bool is_in_slice = (needed & written) || decides(id);
  needed = needed - Cells{is_call ? facts.clobbers : effects.must_write, stack.must_write};
  if (is_in_slice) {
    Lanes inputs = is_call ? facts.convention.reads : effects.reads;
    // Where a slot is does not depend on data.
    if (facts.load.kind == Place::kSlot || facts.store.kind == Place::kSlot) {
      inputs -= address_lanes(*graph_[id].step);
    }
    const bool reads_older_slot = facts.load.kind == Place::kSlot && !stack.reads;
    has_older_input_ |= reads_older_slot;
    needed |= {inputs, stack.reads};
  }

  Mark& mark = marks_[id];
  bool has_changed = static_cast<bool>(needed - mark.needed) || (is_in_slice && !mark.is_in_slice);
  mark.needed |= needed;
  mark.is_in_slice |= is_in_slice;
  if (is_in_slice && !zone_.dominates_site(id)) {
    has_changed |= !std::exchange(choice_matters_[zone_.stretch_of(id)], true);
  }
  return has_changed;
}

void Feeds::slice(SiteKind kind) {
  marks_.assign(graph_.size(), {});
  choice_matters_.assign(graph_.size(), false);
  has_older_input_ = false;
  seed(kind);
  find_doomed_nodes();
  for (bool has_changed = true; std::exchange(has_changed, false);) {
    for (const NodeId id : zone_.nodes()) has_changed |= update(id);
  }
}

}  // namespace ptmon::recovery
