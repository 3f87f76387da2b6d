#include "recovery/liveness.h"

namespace ptmon::recovery {
namespace {

using x86::Lanes;

constexpr int64_t kFar = INT32_MAX;

StackBytes bytes_in_frames(const Values& values, const StackWords& words, FrameSet frames,
                           ContextId context) {
  StackBytes bytes;
  for (size_t word = 0; word < words.size(); ++word) {
    if ((frames >> values.transfer().depth_of(words.offset_of(word), context) & 1) != 0) {
      bytes.add(word, 0xff);
    }
  }
  return bytes;
}

}  // namespace

StackUse stack_use_of(const Graph& graph, const Values& values, const IdempotentRegions& regions,
                      NodeId id) {
  const Node& node = graph[id];
  const Facts& facts = values[id];
  const StackWords& words = regions.words();
  const auto bytes_of = [&](const MemoryRef& ref) {
    const bool is_exact = ref.kind > MemoryRef::kSum && ref.base.is_stack() && ref.scale == 0;
    return is_exact ? words.between(ref.base.offset, ref.base.offset + ref.size) : StackBytes();
  };
  StackUse use{bytes_of(facts.load), bytes_of(facts.store), {}};
  if (node.insn->load() == nullptr || node.insn->operation == x86::Operation::kPush) {
    use.must_write = use.may_write;
  }
  const int64_t sp = facts.sp.is_stack() ? facts.sp.offset : -kFar;
  if (facts.reads_frames != 0) {
    // Below the stack pointer, a function's frame has only what the function has stored there
    // itself.
    const StackBytes of_callees =
        words.between(-kFar, sp) - regions.stored_up_to(graph.context(node.context).depth);
    use.reads |= bytes_in_frames(values, words, facts.reads_frames, node.context) - of_callees;
  }
  if (node.kind == NodeKind::kPlain) return use;

  if (node.kind == NodeKind::kReturn) {
    use.reads |= words.between(sp, facts.sp.is_stack() ? sp + 8 : kFar);
  } else if (node.kind == NodeKind::kCall) {
    // The callee reads its stack arguments, and the saved registers that an exception would
    // restore.
    const Routine* routine = node.insn->callee.routine;
    if (routine == nullptr || !routine->is_repeatable()) use.reads |= regions.possible_arguments();
    use.reads -= words.between(-kFar, sp);
  }
  if (node.kind == NodeKind::kThrow) return use;
  // A callee need not touch the red zone, so a call ends the life only of its own callees' frames.
  use.must_write |= words.between(-kFar, sp);
  if (node.kind != NodeKind::kReturn) {
    use.must_write -= regions.stored_up_to(graph.context(node.context).depth) - use.may_write;
  }
  return use;
}

void Liveness::step_back_over_call(NodeId id, Live& live) const {
  const Node& node = graph_[id];
  const Convention& convention = values_[id].convention;
  live.read.lanes -= convention.overwrites;
  // What is read from a result register afterwards is either the callee's result or a value that it
  // has kept.
  const Lanes results = live.read.lanes & x86::kResultLanes;
  live.read.lanes -= results;
  live.passed = (live.passed - convention.overwrites) | results | convention.reads;
  if (node.kind == NodeKind::kThrow) return;
  live.read.lanes |= node.insn->effects.reads;
  for (ContextId context = node.context; context != 0; context = graph_.context(context).parent) {
    graph_.for_each_successor(graph_.context(context).call, [&](NodeId next) {
      if (graph_[next].kind == NodeKind::kThrow) live.read.bytes |= live_[next].read.bytes;
    });
  }
}

void Liveness::step_back(NodeId id, Live& live) const {
  const Node& node = graph_[id];
  const Facts& facts = values_[id];
  const x86::Effects& effects = node.insn->effects;
  const StackUse stack = stack_use_of(graph_, values_, regions_, id);
  const bool result_is_live =
      ((live.read.lanes | live.passed) & effects.may_write) || (live.read.bytes & stack.may_write);
  live.read.bytes -= stack.must_write;
  live.read.bytes |= stack.reads;
  live.read.lanes |= Lanes::general(format::kRsp);
  if (node.kind == NodeKind::kCall || node.kind == NodeKind::kThrow) {
    return step_back_over_call(id, live);
  }
  if (node.kind == NodeKind::kReturn) {
    if (node.context == 0) live.read.lanes |= x86::kPreservedLanes;
    if (node.context == 0) live.passed |= results_;
    return;
  }

  live.read.lanes -= effects.must_write;
  live.passed -= effects.must_write;
  // An instruction that only computes needs its inputs only as much as its result is needed.
  const bool only_computes = effects.is_plain && node.insn->flow == x86::Flow::kNext &&
                             node.insn->operation != x86::Operation::kDivide &&
                             facts.load.kind <= MemoryRef::kSum &&
                             facts.store.kind == MemoryRef::kNone;
  if (!only_computes || result_is_live) live.read.lanes |= effects.reads;
}

void Liveness::solve(const Lanes& results) {
  results_ = results;
  live_.assign(graph_.size(), {});
  is_stale_.assign(graph_.size(), true);
  const auto order = graph_.order();
  for (bool has_changed = true; std::exchange(has_changed, false);) {
    for (auto id = order.rbegin(); id != order.rend(); ++id) {
      // A call also depends on the landing pads around it.
      if (!values_[*id].is_reached ||
          (!std::exchange(is_stale_[*id], false) && graph_[*id].kind != NodeKind::kCall)) {
        continue;
      }
      Live live;
      graph_.for_each_successor(*id, [&](NodeId next) {
        live.read |= live_[next].read;
        live.passed |= live_[next].passed;
      });
      step_back(*id, live);
      Live& known = live_[*id];
      if (!(live.read - known.read) && !(live.passed - known.passed)) continue;
      known.read |= live.read;
      known.passed |= live.passed;
      has_changed = true;
      graph_.for_each_predecessor(*id, [&](NodeId from) { is_stale_[from] = true; });
    }
  }
}

}  // namespace ptmon::recovery
