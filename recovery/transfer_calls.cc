// Calls, returns and exceptions.

#include "recovery/transfer.h"

namespace ptmon::recovery {
namespace {

using format::kRax;
using format::kRsp;
using x86::Lanes;

// No more than this many arguments follow a printf format.
std::optional<unsigned> most_arguments_for(std::string_view format) {
  if (format.empty() || format.find('$') != format.npos) return std::nullopt;
  return static_cast<unsigned>(
      std::count_if(format.begin(), format.end(), [](char c) { return c == '%' || c == '*'; }));
}

void forget_slots_below(State& state, const Value& sp) {
  if (sp.is_stack())
    state.slots.erase_if([&](const Slot& slot) { return slot.offset < sp.offset; });
}

}  // namespace

Convention Transfer::convention_at(const Step& call) {
  Convention convention = graph_.callees().convention_of(call.callee);
  const Value& rax = state_->registers[kRax];
  const Routine* routine = call.callee.routine;
  if (routine == nullptr || routine->format == Routine::kNoFormat) return convention;
  const Value& format = state_->registers[x86::kArgumentRegs[routine->format]];
  const auto more = most_arguments_for(
      format.is_constant() ? graph_.code().constant_string(static_cast<uint64_t>(format.offset))
                           : "");
  const bool counts_vectors = rax.is_constant() && rax.offset >= 0 && rax.offset <= 8;
  convention.reads = x86::integer_arguments(routine->arguments + more.value_or(6)) |
                     Lanes::vectors(counts_vectors ? static_cast<unsigned>(rax.offset) : 8) |
                     Lanes::general(kRax, 1);
  return convention;
}

// The stack arguments of a tail call lie in the caller's frame.
FrameSet Transfer::frames_with_arguments() const {
  const bool is_tail_call = graph_[id_].step->flow != x86::Flow::kCall;
  return frames_of(state_->sp()) | (is_tail_call ? frames_of(state_->sp().plus(8)) : 0);
}

// No convention of C or C++ passes an argument in the frame pointer.
FrameSet Transfer::frames_passed_in(const Lanes& lanes) const {
  return frames_in(lanes - state_->undefined - Lanes::general(format::kRbp));
}

FrameSet Transfer::exposed_frames() const {
  return state_->reachable_from(frames_passed_in(kCarrierLanes) |
                                state_->pointed_to_from(frames_with_arguments()));
}

void Transfer::lend(const Routine* routine, FrameSet lent) {
  const FrameSet own = frames_with_arguments();
  facts_->reads_frames |= lent;
  if (routine == nullptr) {
    // Arguments on the stack may be addresses too, and the callee may change them.
    escape(lent | state_->pointed_to_from(own));
    state_->forget_slots_in(own);
  } else if (routine->role == Role::kReturnsTwice) {
    escape(kEveryFrame);
  } else if (routine->is_recorded()) {
    state_->forget_slots_in(lent);
  } else if (!routine->is_repeatable()) {
    Lanes kept;
    for (size_t i = 0; i < x86::kArgumentRegs.size(); ++i) {
      if ((routine->kept >> i & 1) != 0) kept |= Lanes::general(x86::kArgumentRegs[i]);
    }
    // It may copy what it reads, addresses included.
    escape(frames_in(kept) | state_->pointed_to_from(lent));
    if (facts_->convention.reads.parts_of(format::kR9) != 0) {
      lent = static_cast<FrameSet>(lent | own | state_->pointed_to_from(own));
      facts_->reads_frames |= state_->pointed_to_from(own);
    }
    state_->forget_slots_in(lent);
  }
}

// Some conventions, such as preserve_none and swifterror, keep fewer registers than System V. So a
// callee-saved register is no longer a known copy of anything, unless it points into the stack.
void Transfer::renew_preserved_registers() {
  for (x86::Reg reg = 0; reg < x86::kGeneralCount; ++reg) {
    Value& value = state_->registers[reg];
    if (reg == kRsp || x86::kPreservedLanes.parts_of(reg) == 0 || value.is_stack()) continue;
    value = Value::made_by(id_, reg, value.frames);
  }
}

void Transfer::apply_call(const Node& node) {
  const Step& step = *node.step;
  const Routine* routine = step.callee.routine;
  State& state = *state_;
  note_call(node);
  const Convention& convention = facts_->convention = convention_at(step);
  const FrameSet lent = frames_passed_in(convention.reads);
  lend(routine, lent);

  forget_slots_below(state, state.sp());
  facts_->clobbers = x86::kScratchLanes;
  for (x86::Reg reg = 0; reg < x86::kGeneralCount; ++reg) {
    if (x86::kScratchLanes.parts_of(reg) == 0) continue;
    // The register may have been kept, or may hold a result.
    FrameSet frames = step.callee.is_standard ? 0 : frames_of(state.registers[reg]);
    if (routine == nullptr || !routine->is_recorded()) frames |= lent;
    const bool is_garbage = convention.garbage.parts_of(reg) == Lanes::kWhole;
    state.registers[reg] = Value::made_by(id_, reg, is_garbage ? 0 : frames);
  }
  if (!step.callee.is_standard) renew_preserved_registers();
  state.undefined = convention.garbage;
  state.zero_flag.reset();
}

void Transfer::note_call(const Node& node) {
  facts_->first_argument = state_->registers[format::kRdi];
  facts_->second_argument = state_->registers[format::kRsi];
  facts_->exposed_frames = exposed_frames();
  if (node.step->callee.is_indirect() && !node.is_tail_call()) {
    facts_->target = read(node.step->destination, 8);
  }
}

Value Transfer::move_stack_pointer(int64_t amount, unsigned into_depth) {
  Value& sp = state_->registers[kRsp] = state_->sp().plus(amount);
  if (sp.is_stack()) sp.frames = frame_bit(into_depth);
  return sp;
}

void Transfer::apply_enter(const Node& node) {
  State& state = *state_;
  note_call(node);
  forget_slots_below(state, state.sp());
  if (node.step->callee.is_import()) {
    facts_->clobbers = kClobberedByBinding;
    for (const x86::Reg reg : {format::kR10, format::kR11})
      spoil(Lanes::general(reg), frames_of(state.registers[reg]));
  }
  const unsigned depth = graph_.context(node.callee).depth;
  const Value sp = move_stack_pointer(-8, depth);
  facts_->store = {
      .base = sp, .index = {}, .size = 8, .kind = sp.is_stack() ? Place::kSlot : Place::kShared};
  entries_[node.callee] = state.registers;
  state.escaped &= static_cast<FrameSet>((1U << depth) - 1);
  state.pointers_in[depth] = 0;
  state.zero_flag.reset();
}

void Transfer::apply_return() {
  State& state = *state_;
  for (x86::Reg reg = 0; reg < x86::kGeneralCount; ++reg) {
    Value& value = state.registers[reg];
    // The callee may have restored it in a way that is not followed.
    if (x86::kPreservedLanes.parts_of(reg) != 0 && !value.is_stack() && !value.is_constant())
      value.frames |= frames_of(at_entry(context_, reg));
  }
  state.registers[kRsp] = at_entry(context_, kRsp);
  move_stack_pointer(8, graph_.context(graph_.context(context_).parent).depth);
  forget_slots_below(state, state.sp());
}

void Transfer::apply_throw() {
  State& state = *state_;
  move_stack_pointer(8, graph_.context(context_).depth);
  state.escape(kEveryFrame);
  forget_slots_below(state, state.sp());
  // The unwinder restores only the callee-saved registers, whatever the callee's convention.
  spoil(facts_->clobbers = x86::kScratchLanes, 0);
  state.undefined = x86::kScratchLanes - x86::kResultLanes;
  facts_->convention = {.reads = {}, .overwrites = x86::kScratchLanes, .garbage = state.undefined};
}

}  // namespace ptmon::recovery
