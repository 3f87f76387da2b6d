#include "recovery/zone.h"

namespace ptmon::recovery {

// Cooper, Harvey and Kennedy's iteration, over the feasible edges.
void Zone::find_dominators() {
  dominator_of_.assign(graph_.size(), kNoNode);
  const NodeId entry = graph_.order()[0];
  dominator_of_[entry] = entry;
  const auto common = [&](NodeId a, NodeId b) {
    while (a != b) {
      if (graph_[a].rank > graph_[b].rank) {
        a = dominator_of_[a];
      } else {
        b = dominator_of_[b];
      }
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

bool Zone::dominates(NodeId dominator, NodeId id) const {
  while (id != dominator && dominator_of_[id] != id && dominator_of_[id] != kNoNode)
    id = dominator_of_[id];
  return id == dominator;
}

Refusal Zone::obstacle_at(NodeId id) const {
  const Node& node = graph_[id];
  const Place& store = values_[id].store;
  if (node.kind == NodeKind::kThrow) return Refusal::kUnknownCall;
  if (node.kind == NodeKind::kCall) {
    const Routine* routine = node.step->callee.routine;
    return routine != nullptr && routine->is_repeatable() ? Refusal::kNone : Refusal::kUnknownCall;
  }
  if (node.step->operation == x86::Operation::kSystemCall) return Refusal::kUnknownCall;
  // Above the outermost return address, the stack belongs to code that is not in the graph.
  const bool is_private = store.kind == Place::kSlot && store.base.offset + store.size <= 0;
  if (store.kind != Place::kNone && store.kind != Place::kFresh && !is_private) {
    return Refusal::kSharedStore;
  }
  return node.step->effects.is_plain ? Refusal::kNone : Refusal::kUnknownInstruction;
}

Verdict Zone::admit(NodeId id, const CallSequence& later, Point& point) {
  const Node& node = graph_[id];
  const Facts& facts = values_[id];
  const auto refuse = [&](Refusal refusal) { return Verdict{refusal, node.step->address}; };
  if (const Refusal obstacle = obstacle_at(id); obstacle != Refusal::kNone) return refuse(obstacle);

  const Routine* routine = node.kind == NodeKind::kCall ? node.step->callee.routine : nullptr;
  const auto calls =
      routine != nullptr && routine->is_recorded() ? later.after(routine->role) : later;
  // The paths through the site end there, so one that passes it again starts a sequence of its own.
  Mark& mark = marks_[id];
  if (id == graph_.site() && calls != CallSequence()) return refuse(Refusal::kUncertainCalls);
  if (!calls || (mark.stretch != kOutside && mark.calls != *calls)) {
    return refuse(Refusal::kUncertainCalls);
  }
  if (mark.stretch != kOutside) return {};

  point.has_loop |= routine != nullptr && routine->role == Role::kReads;
  mark.stretch = stretch_;
  mark.calls = *calls;
  nodes_.add(id);
  pending_.add(id);
  point.damage.lanes |= node.step->effects.may_write | facts.clobbers;
  if (facts.sp.is_stack()) {
    const bool calls_out = node.kind == NodeKind::kCall || node.kind == NodeKind::kEnter;
    point.floor = std::max(point.floor, facts.sp.offset - (calls_out ? 0 : kRedZone));
  }
  if (facts.store.kind == Place::kFresh) allocations_.add(facts.store.base.maker());
  if (facts.store.kind == Place::kSlot) {
    const int64_t begin = facts.store.base.offset;
    if (!words_.follow(begin, begin + facts.store.size)) return refuse(Refusal::kTooLarge);
    const StackBytes bytes = words_.between(begin, begin + facts.store.size);
    point.damage.bytes |= bytes;
    const ContextId owner = node.kind == NodeKind::kEnter ? node.callee : node.context;
    for (unsigned depth = graph_.context(owner).depth; depth <= kDeepestContext; ++depth) {
      stored_up_to_[depth] |= bytes;
    }
    const x86::MemoryOperand* operand = node.step->store();
    if (operand == nullptr || operand->base != format::kRbp || operand->displacement >= 0) {
      possible_arguments_ |= bytes;
    }
  }
  return {};
}

// `point` is the previous dominator's, whose own predecessors have not been looked at yet.
Verdict Zone::grow_to(NodeId dominator, Point& point) {
  Verdict verdict;
  pending_.clear();
  pending_.add(point.node);
  while (!pending_.empty() && verdict.accepts()) {
    const NodeId id = pending_.take_last();
    if (id == dominator) continue;
    const CallSequence later = marks_[id].calls;
    graph_.for_each_edge_to(id, [&](const Edge& edge) {
      // Of a lock call and its repetition, only one takes the lock.
      if (verdict.accepts())
        verdict = admit(edge.from, edge.retries_lock ? later.without_first_lock() : later, point);
      point.has_loop |= graph_[edge.from].rank >= graph_[id].rank && !edge.retries_lock;
    });
  }
  point.node = dominator;
  point.region_size = nodes_.size();
  point.last_stretch = stretch_;
  point.calls = marks_[dominator].calls;
  allocations_.erase_if([&](NodeId id) { return marks_[id].stretch != kOutside; });
  point.is_settled = allocations_.empty();
  return verdict;
}

void Zone::grow(ContextId outermost) {
  marks_.assign(graph_.size(), {});
  nodes_.clear();
  allocations_.clear();
  points_.clear();
  words_.clear();
  possible_arguments_ = {};
  stored_up_to_ = {};
  const NodeId site = graph_.site();
  for (NodeId id = site; !std::exchange(marks_[id].dominates_site, true);) id = dominator_of_[id];

  Point point{.node = site, .damage = {}, .calls = {}, .is_settled = true};
  points_.add(point);
  for (stretch_ = 0;; ++stretch_) {
    const NodeId dominator = dominator_of_[point.node];
    limit_ = {Refusal::kBeyondCallers, 0};
    if (dominator == point.node || graph_[dominator].context < outermost) return;
    const size_t size_before = nodes_.size();
    limit_ = points_.full() ? Verdict{Refusal::kTooLarge, 0} : grow_to(dominator, point);
    if (!limit_.accepts()) {
      for (const NodeId id : nodes().subspan(size_before)) marks_[id].stretch = kOutside;
      return nodes_.truncate(size_before);
    }
    // Inside a callee that has returned, its frame is gone.
    if (graph_[dominator].context < graph_.frame_count()) points_.add(point);
  }
}

}  // namespace ptmon::recovery
