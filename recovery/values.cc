#include "recovery/values.h"

namespace ptmon::recovery {
namespace {

constexpr int kMostPasses = 48;

bool has_same(const State& state, const Slot& slot) {
  const Slot* other = state.slot_at(slot.offset);
  return other != nullptr && other->size == slot.size && other->saves == slot.saves &&
         other->is_local == slot.is_local && other->value.equals(slot.value) &&
         other->value.frames == slot.value.frames;
}

}  // namespace

void Values::merge(NodeId id, State& into, const State& other) {
  const ContextId context = graph_[id].context;
  for (x86::Reg reg = 0; reg < x86::kGeneralCount; ++reg) {
    Value& value = into.registers[reg];
    const Value& alternative = other.registers[reg];
    if (value.equals(alternative)) {
      value.frames |= alternative.frames;
      continue;
    }
    value = Value::made_by(
        id, Value::kMerged + reg,
        transfer_.frames_of(value, context) | transfer_.frames_of(alternative, context));
  }
  for (size_t depth = 0; depth < into.pointers_in.size(); ++depth) {
    into.pointers_in[depth] |= other.pointers_in[depth];
  }
  into.slots.erase_if([&](const Slot& slot) { return !has_same(other, slot); });
  into.undefined = into.undefined & other.undefined;
  if (into.zero_flag != other.zero_flag) into.zero_flag.reset();
  into.escape(into.escaped | other.escaped);
}

void Values::enter_loop(NodeId head, State& state) {
  Loop& loop = loops_[loop_of_[head]];
  for (x86::Reg reg = 0; reg < x86::kGeneralCount; ++reg) {
    Value& value = state.registers[reg];
    if ((loop.changed & x86::bit(reg)) != 0) {
      value = Value::made_by(head, Value::kMerged + reg,
                             transfer_.frames_of(value, graph_[head].context));
    }
    value.frames |= loop.frames[reg];
  }
  for (size_t depth = 0; depth < state.pointers_in.size(); ++depth) {
    state.pointers_in[depth] |= loop.pointers_in[depth];
  }
  state.slots.erase_if([&](const Slot& slot) {
    return loop.changed_slots.full() || loop.changed_slots.contains(slot.offset);
  });
  state.undefined -= loop.defined;
  state.zero_flag.reset();
  state.escape(state.escaped | loop.escaped);
  loop.head = state;
  loop.is_entered = true;
}

// Compares the state on a back edge with that at the loop's head. Both are of this pass, so the
// loop itself has made any difference.
void Values::close_loop(NodeId head, const State& state) {
  Loop& loop = loops_[loop_of_[head]];
  has_failed_ |= !loop.is_entered;
  if (!loop.is_entered) return;
  const auto widen = [&](FrameSet& grown, FrameSet at_head, FrameSet now) {
    has_changed_ |= (now & ~at_head) != 0;
    grown |= now;
  };
  for (x86::Reg reg = 0; reg < x86::kGeneralCount; ++reg) {
    const Value& before = loop.head.registers[reg];
    const Value& after = state.registers[reg];
    if (!before.equals(after) && (loop.changed & x86::bit(reg)) == 0) {
      loop.changed |= x86::bit(reg);
      has_changed_ = true;
    }
    const ContextId context = graph_[head].context;
    widen(loop.frames[reg], before.frames,
          before.equals(after) ? after.frames : transfer_.frames_of(after, context));
  }
  for (size_t depth = 0; depth < state.pointers_in.size(); ++depth) {
    widen(loop.pointers_in[depth], loop.head.pointers_in[depth], state.pointers_in[depth]);
  }
  widen(loop.escaped, loop.head.escaped, state.escaped);
  for (const Slot& slot : loop.head.slots) {
    if (has_same(state, slot)) continue;
    if (!loop.changed_slots.contains(slot.offset)) loop.changed_slots.add(slot.offset);
    has_changed_ = true;
  }
  const x86::Lanes defined = loop.head.undefined - state.undefined;
  has_changed_ |= static_cast<bool>(defined);
  loop.defined |= defined;
}

void Values::deliver(NodeId to, const State& state) {
  uint16_t& index = waiting_at_[to];
  if (index != kNone) return merge(to, waiting_[index], state);
  if (!unused_.empty()) {
    waiting_[index = unused_.take_last()] = state;
  } else if (waiting_.add(state)) {
    index = static_cast<uint16_t>(waiting_.size() - 1);
  } else {
    has_failed_ = true;
  }
}

// True if the next node in order can go on with `state` as it is.
bool Values::pass_on(NodeId id, const State& state) {
  const Node& node = graph_[id];
  // Old compilers do not describe epilogues, and then a tail call looks like a switch.
  if (node.insn->is_switch && state.sp().equals(transfer_.at_entry(node.context, format::kRsp))) {
    has_failed_ |= graph_.code().frame_base(node.insn->address) != x86::kNoFrame;
  }
  std::optional<bool> jumps;
  if (folds_branches_ && node.kind == NodeKind::kPlain && node.insn->flow == x86::Flow::kBranch &&
      state.zero_flag.is_set && node.insn->effects.zero_flag != x86::ZeroFlag::kOther) {
    jumps = *state.zero_flag.is_set == (node.insn->effects.zero_flag == x86::ZeroFlag::kIfSet);
  }
  bool continues = false;
  graph_.for_each_edge_from(id, [&](Edge& edge) {
    const bool is_expected = !jumps || *jumps == (edge.kind == Edge::kJump);
    const uint32_t rank = graph_[edge.to].rank;
    edge.is_feasible = is_expected || !state.zero_flag.is_certain();
    edge.retries_lock =
        !is_expected && edge.is_feasible && rank <= graph_[state.zero_flag.if_granted].rank;
    if (!edge.is_feasible) return;
    if (rank <= node.rank) {
      close_loop(edge.to, state);
    } else if (rank == node.rank + 1 && waiting_at_[edge.to] == kNone) {
      continues = true;
    } else {
      deliver(edge.to, state);
    }
  });
  return continues;
}

void Values::run_pass(uint32_t last_rank, Visitor visit, void* context) {
  waiting_at_.assign(graph_.size(), kNone);
  waiting_.clear();
  unused_.clear();
  for (Loop& loop : loops_) loop.is_entered = false;
  current_ = transfer_.initial_state();
  bool continues = true;
  for (const NodeId id : graph_.order().first(last_rank + 1)) {
    if (const uint16_t index = waiting_at_[id]; index != kNone) {
      current_ = waiting_[index];
      unused_.add(index);
    } else if (!continues) {
      facts_[id].is_reached = false;
      graph_.for_each_edge_from(id, [](Edge& edge) { edge.is_feasible = false; });
      continue;
    }
    if (graph_[id].is_loop_head) enter_loop(id, current_);
    if (visit != nullptr) visit(context, id, current_);
    transfer_.apply(id, current_, facts_[id]);
    continues = pass_on(id, current_);
  }
}

// Folding a branch may cut off the first entry of a loop that has several, and leave the loop
// without a head. The second attempt folds none.
bool Values::solve() { return solve_with(true) || solve_with(false); }

bool Values::solve_with(bool folds_branches) {
  folds_branches_ = folds_branches;
  facts_.assign(graph_.size(), {});
  loop_of_.assign(graph_.size(), kNone);
  loops_.clear();
  has_failed_ = false;
  for (const NodeId id : graph_.order()) {
    if (!graph_[id].is_loop_head) continue;
    loop_of_[id] = static_cast<uint16_t>(loops_.size());
    if (!loops_.add({})) return false;
  }
  for (int pass = 0; pass < kMostPasses; ++pass) {
    has_changed_ = has_failed_ = false;
    run_pass(static_cast<uint32_t>(graph_.order().size() - 1), nullptr, nullptr);
    if (!has_changed_) return !has_failed_;
  }
  return false;
}

}  // namespace ptmon::recovery
