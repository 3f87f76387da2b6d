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
      std::ranges::count_if(format, [](char c) { return c == '%' || c == '*'; }));
}

void forget_slots_below(State& state, const Value& sp) {
  if (sp.is_stack())
    state.slots.erase_if([&](const Slot& slot) { return slot.offset < sp.offset; });
}

}  // namespace

Convention Transfer::convention_at(const Insn& call) {
  Convention convention = graph_.callees().convention_of(call.callee);
  const Value& rax = state_->registers[kRax];
  const Routine* routine = call.callee.routine;
  const auto argument = routine != nullptr ? routine->argument("f") : std::nullopt;
  if (!argument) return convention;
  const Value& format = state_->registers[x86::kArgumentRegs[*argument]];
  const auto more = most_arguments_for(
      format.is_constant() ? graph_.code().constant_string(static_cast<uint64_t>(format.offset))
                           : "");
  const bool counts_vectors = rax.is_constant() && rax.offset >= 0 && rax.offset <= 8;
  convention.reads = x86::integer_arguments(routine->argument_count() + more.value_or(6)) |
                     Lanes::vectors(counts_vectors ? static_cast<unsigned>(rax.offset) : 8) |
                     Lanes::general(kRax, 1);
  return convention;
}

// The stack arguments of a tail call lie in the caller's frame.
FrameSet Transfer::frames_with_arguments() const {
  const bool is_tail_call = graph_[id_].insn->flow != x86::Flow::kCall;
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

// Applies what a callee may do with pointers into the frames in `passed`.
void Transfer::pass_pointers(const Routine* routine, FrameSet passed) {
  const FrameSet own = frames_with_arguments();
  facts_->reads_frames |= passed;
  if (routine == nullptr) {
    // Arguments on the stack may be addresses too, and the callee may change them.
    escape(passed | state_->pointed_to_from(own));
    state_->forget_slots_in(own);
  } else if (routine->role == Role::kReturnsTwice) {
    escape(kEveryFrame);
  } else if (routine->is_undoable()) {
    state_->forget_slots_in(passed);
  } else if (!routine->is_repeatable()) {
    Lanes kept;
    for (size_t i = 0; i < routine->argument_count(); ++i) {
      if (routine->arguments[i] == 'k') kept |= Lanes::general(x86::kArgumentRegs[i]);
    }
    // The routine may copy what it reads, addresses included.
    escape(frames_in(kept) | state_->pointed_to_from(passed));
    if (facts_->convention.reads.parts_of(format::kR9) != 0) {
      passed = static_cast<FrameSet>(passed | own | state_->pointed_to_from(own));
      facts_->reads_frames |= state_->pointed_to_from(own);
    }
    state_->forget_slots_in(passed);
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
  const Insn& insn = *node.insn;
  const Routine* routine = insn.callee.routine;
  State& state = *state_;
  note_call(node);
  const Convention& convention = facts_->convention = convention_at(insn);
  const FrameSet passed = frames_passed_in(convention.reads);
  pass_pointers(routine, passed);

  forget_slots_below(state, state.sp());
  facts_->clobbers = x86::kScratchLanes;
  for (x86::Reg reg = 0; reg < x86::kGeneralCount; ++reg) {
    if (x86::kScratchLanes.parts_of(reg) == 0) continue;
    // The register may have been kept, or may hold a result.
    FrameSet frames = insn.callee.is_standard ? 0 : frames_of(state.registers[reg]);
    if (routine == nullptr || !routine->is_undoable()) frames |= passed;
    const bool is_garbage = convention.garbage.parts_of(reg) == Lanes::kWhole;
    state.registers[reg] = Value::made_by(id_, reg, is_garbage ? 0 : frames);
  }
  if (!insn.callee.is_standard) renew_preserved_registers();
  state.undefined = convention.garbage;
  state.zero_flag.reset();
}

void Transfer::note_call(const Node& node) {
  facts_->first_argument = state_->registers[format::kRdi];
  facts_->second_argument = state_->registers[format::kRsi];
  facts_->exposed_frames = exposed_frames();
  if (node.insn->callee.is_indirect() && !node.is_tail_call()) {
    facts_->target = read(node.insn->destination, 8);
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
  if (node.insn->callee.is_import()) {
    facts_->clobbers = kClobberedByBinding;
    for (const x86::Reg reg : {format::kR10, format::kR11})
      clobber(Lanes::general(reg), frames_of(state.registers[reg]));
  }
  const unsigned depth = graph_.context(node.callee).depth;
  const Value sp = move_stack_pointer(-8, depth);
  facts_->store = {.base = sp,
                   .index = {},
                   .size = 8,
                   .kind = sp.is_stack() ? MemoryRef::kSlot : MemoryRef::kShared};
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
  clobber(facts_->clobbers = x86::kScratchLanes, 0);
  state.undefined = x86::kScratchLanes - x86::kResultLanes;
  facts_->convention = {.reads = {}, .overwrites = x86::kScratchLanes, .garbage = state.undefined};
}

}  // namespace ptmon::recovery
