// Calls, returns and exceptions.

#include "recovery/transfer.h"

namespace ptmon::recovery {
namespace {

using format::kRax;
using format::kRsp;
using x86::Lanes;

// The loader's lazy binding keeps the arguments, but not these.
constexpr Lanes kSpoiledByBinding =
    Lanes::of(x86::bit(format::kR10) | x86::bit(format::kR11)) | Lanes::flags();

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
  // A thread-local descriptor is called like this, and keeps every other register.
  if (call.callee.is_indirect() && call.memory[0].base == kRax && rax.is_constant()) {
    convention.spoils = Lanes::general(kRax);
  }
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

void Transfer::lend(const Routine* routine, FrameSet lent) {
  const FrameSet own = frames_of(state_->sp());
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

void Transfer::apply_call(const Node& node) {
  const Step& step = *node.step;
  const Routine* routine = step.callee.routine;
  State& state = *state_;
  note_call(node);
  const Convention& convention = facts_->convention = convention_at(step);
  const FrameSet lent = frames_in(convention.reads - state.undefined);
  lend(routine, lent);

  forget_slots_below(state, state.sp());
  const Lanes results = routine != nullptr ? Lanes::general(kRax) : x86::kResultLanes;
  for (x86::Reg reg = 0; reg < x86::kGeneralCount; ++reg) {
    if (x86::kScratchLanes.parts_of(reg) == 0) continue;
    FrameSet frames = convention.spoils.parts_of(reg) == 0 ? frames_of(state.registers[reg]) : 0;
    if (results.parts_of(reg) != 0 && (routine == nullptr || !routine->is_recorded()))
      frames |= lent;
    state.registers[reg] = Value::made_by(id_, reg, frames);
  }
  state.undefined = (state.undefined | convention.spoils) - results;
  state.zero_flag.reset();
  state.has_entry_rax = false;
}

void Transfer::note_call(const Node& node) {
  facts_->first_argument = state_->registers[format::kRdi];
  facts_->second_argument = state_->registers[format::kRsi];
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
    spoil(kSpoiledByBinding, 0);
    facts_->convention.spoils = kSpoiledByBinding;
    state.undefined |= kSpoiledByBinding;
  }
  const unsigned depth = graph_.context(node.callee).depth;
  const Value sp = move_stack_pointer(-8, depth);
  facts_->store = {
      .base = sp, .index = {}, .size = 8, .kind = sp.is_stack() ? Place::kSlot : Place::kShared};
  entries_[node.callee] = state.registers;
  state.escaped &= static_cast<FrameSet>((1U << depth) - 1);
  state.pointers_in[depth] = 0;
  state.zero_flag.reset();
  state.has_entry_rax = true;
}

void Transfer::apply_return() {
  State& state = *state_;
  for (x86::Reg reg = 0; reg < x86::kGeneralCount; ++reg) {
    if ((x86::kCalleeSaved & x86::bit(reg)) != 0) state.registers[reg] = at_entry(context_, reg);
  }
  move_stack_pointer(8, graph_.context(graph_.context(context_).parent).depth);
  forget_slots_below(state, state.sp());
  state.has_entry_rax = false;
}

void Transfer::apply_throw() {
  State& state = *state_;
  move_stack_pointer(8, graph_.context(context_).depth);
  state.escape(kEveryFrame);
  forget_slots_below(state, state.sp());
  spoil(x86::kScratchLanes, 0);
  state.undefined = x86::kScratchLanes - x86::kResultLanes;
  facts_->convention = {.reads = {}, .spoils = x86::kScratchLanes};
  state.has_entry_rax = false;
}

}  // namespace ptmon::recovery
