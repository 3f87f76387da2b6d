#include "recovery/idempotent_regions.h"

namespace ptmon::recovery {

// Cooper, Harvey and Kennedy's iteration, over the feasible edges.
void IdempotentRegions::find_dominators() {
  dominator_of_.assign(graph_.size(), kNoNode);
  const NodeId entry = graph_.order()[0];
  dominator_of_[entry] = entry;
  const auto common = [&](NodeId a, NodeId b) {
    while (a != b) {
      NodeId& later = graph_[a].rank > graph_[b].rank ? a : b;
      later = dominator_of_[later];
    }
    return a;
  };
  for (bool has_changed = true; std::exchange(has_changed, false);) {
    for (const NodeId id : graph_.order().subspan(1)) {
      NodeId found = kNoNode;
      graph_.for_each_predecessor(id, [&](NodeId from) {
        if (dominator_of_[from] != kNoNode) found = found == kNoNode ? from : common(found, from);
      });
      has_changed |= std::exchange(dominator_of_[id], found) != found;
    }
  }
}

bool IdempotentRegions::dominates(NodeId dominator, NodeId id) const {
  while (id != dominator && dominator_of_[id] != id && dominator_of_[id] != kNoNode)
    id = dominator_of_[id];
  return id == dominator;
}

Refusal IdempotentRegions::obstacle_at(NodeId id) const {
  const Node& node = graph_[id];
  const MemoryRef& store = values_[id].store;
  if (node.kind == NodeKind::kThrow) return Refusal::kUnknownCall;
  if (node.kind == NodeKind::kCall) {
    const Routine* routine = node.insn->callee.routine;
    return routine != nullptr && routine->is_repeatable() ? Refusal::kNone : Refusal::kUnknownCall;
  }
  if (node.insn->operation == x86::Operation::kSystemCall) return Refusal::kUnknownCall;
  // Above the outermost return address, the stack belongs to code that is not in the graph.
  const bool is_private = store.kind == MemoryRef::kSlot && store.base.offset + store.size <= 0;
  if (store.kind != MemoryRef::kNone && store.kind != MemoryRef::kFresh && !is_private) {
    return Refusal::kSharedStore;
  }
  return node.insn->effects.is_plain ? Refusal::kNone : Refusal::kUnknownInstruction;
}

Verdict IdempotentRegions::admit(NodeId id, const CallSequence& later, ResumePoint& point) {
  const Node& node = graph_[id];
  const Facts& facts = values_[id];
  const auto refuse = [&](Refusal refusal) { return Verdict{refusal, node.insn->address}; };
  if (const Refusal obstacle = obstacle_at(id); obstacle != Refusal::kNone) return refuse(obstacle);

  const Routine* routine = node.kind == NodeKind::kCall ? node.insn->callee.routine : nullptr;
  const auto calls =
      routine != nullptr && routine->is_undoable() ? later.after(routine->role) : later;
  // A region may hold an earlier run of the site, in a loop. No recorded call may lie between that
  // run and the failure, since the number of such calls would be unknown.
  Mark& mark = marks_[id];
  if (id == graph_.site() && calls != CallSequence()) return refuse(Refusal::kUncertainCalls);
  if (!calls || (mark.interval != kOutside && mark.calls != *calls)) {
    return refuse(Refusal::kUncertainCalls);
  }
  if (mark.interval != kOutside) return {};

  point.has_loop |= routine != nullptr && routine->role == Role::kReads;
  mark.interval = interval_;
  mark.calls = *calls;
  nodes_.add(id);
  pending_.add(id);
  point.clobbered.lanes |= node.insn->effects.may_write | facts.clobbers;
  if (facts.sp.is_stack()) {
    const bool calls_out = node.kind == NodeKind::kCall || node.kind == NodeKind::kEnter;
    point.floor = std::max(point.floor, facts.sp.offset - (calls_out ? 0 : kRedZone));
  }
  if (facts.store.kind == MemoryRef::kFresh) allocations_.add(facts.store.base.maker());
  if (facts.store.kind == MemoryRef::kSlot) {
    const int64_t begin = facts.store.base.offset;
    if (!words_.track(begin, begin + facts.store.size)) return refuse(Refusal::kTooLarge);
    const StackBytes bytes = words_.between(begin, begin + facts.store.size);
    point.clobbered.bytes |= bytes;
    const ContextId owner = node.kind == NodeKind::kEnter ? node.callee : node.context;
    for (unsigned depth = graph_.context(owner).depth; depth <= kDeepestContext; ++depth) {
      stored_up_to_[depth] |= bytes;
    }
    const x86::MemoryOperand* operand = node.insn->store();
    if (operand == nullptr || operand->base != format::kRbp || operand->displacement >= 0) {
      possible_arguments_ |= bytes;
    }
  }
  return {};
}

// `point` is the previous dominator's, whose own predecessors have not been looked at yet.
Verdict IdempotentRegions::grow_to(NodeId dominator, ResumePoint& point) {
  Verdict verdict;
  pending_.clear();
  pending_.add(point.node);
  while (!pending_.empty() && verdict.accepts()) {
    const NodeId id = pending_.take_last();
    if (id == dominator) continue;
    const CallSequence later = marks_[id].calls;
    graph_.for_each_edge_to(id, [&](const Edge& edge) {
      // In a loop that retries a failed lock call, only the last call takes the lock.
      if (verdict.accepts())
        verdict = admit(edge.from, edge.retries_lock ? later.without_first_lock() : later, point);
      point.has_loop |= graph_[edge.from].rank >= graph_[id].rank && !edge.retries_lock;
    });
  }
  point.node = dominator;
  point.region_size = nodes_.size();
  point.last_interval = interval_;
  point.calls = marks_[dominator].calls;
  allocations_.erase_if([&](NodeId id) { return marks_[id].interval != kOutside; });
  point.owns_its_blocks = allocations_.empty();
  return verdict;
}

void IdempotentRegions::grow(ContextId outermost) {
  marks_.assign(graph_.size(), {});
  nodes_.clear();
  allocations_.clear();
  points_.clear();
  words_.clear();
  possible_arguments_ = {};
  stored_up_to_ = {};
  const NodeId site = graph_.site();
  for (NodeId id = site; !std::exchange(marks_[id].dominates_site, true);) id = dominator_of_[id];

  ResumePoint point{.node = site, .clobbered = {}, .calls = {}, .owns_its_blocks = true};
  points_.add(point);
  for (interval_ = 0;; ++interval_) {
    const NodeId dominator = dominator_of_[point.node];
    limit_ = {Refusal::kBeyondCallers, 0};
    if (dominator == point.node || graph_[dominator].context < outermost) return;
    const size_t size_before = nodes_.size();
    limit_ = points_.full() ? Verdict{Refusal::kTooLarge, 0} : grow_to(dominator, point);
    if (!limit_.accepts()) {
      for (const NodeId id : nodes().subspan(size_before)) marks_[id].interval = kOutside;
      return nodes_.truncate(size_before);
    }
    // A thread cannot resume inside a callee that has returned, since that frame is gone.
    if (graph_[dominator].context < graph_.frame_count()) points_.add(point);
  }
}

}  // namespace ptmon::recovery
