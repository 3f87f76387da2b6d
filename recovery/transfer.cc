// Instructions. Calls and returns are in transfer_calls.cc.

#include "recovery/transfer.h"

namespace ptmon::recovery {
namespace {

using format::kRbp;
using format::kRsp;
using x86::Lanes;
using x86::Operand;
using x86::Operation;

constexpr int64_t kFarthestSlot = 1 << 28;

bool is_general(const Operand& operand) {
  return operand.kind == Operand::Kind::kRegister ? operand.reg < x86::kGeneralCount
                                                  : operand.kind != Operand::Kind::kNone;
}

}  // namespace

State Transfer::initial_state() {
  State state;
  for (x86::Reg reg = 0; reg < x86::kGeneralCount; ++reg) {
    state.registers[reg] = Value::made_by(graph_.order()[0], Value::kInitial + reg);
  }
  state.registers[kRsp] = {.root = Value::kStack, .frames = frame_bit(0)};
  if (entries_.size() < graph_.context_count()) entries_.assign(graph_.context_count(), {});
  entries_[0] = state.registers;
  return state;
}

unsigned Transfer::depth_of(int64_t offset, ContextId context) const {
  const auto is_above = [&](const Value& sp) { return !sp.is_stack() || offset > sp.offset; };
  while (context != 0 && is_above(at_entry(context, kRsp)))
    context = graph_.context(context).parent;
  return graph_.context(context).depth;
}

FrameSet Transfer::frames_of(const Value& value, ContextId context) const {
  return value.is_stack() ? value.frames | frame_bit(depth_of(value.offset, context))
                          : value.frames;
}

FrameSet Transfer::frames_in(const Lanes& lanes) const {
  FrameSet frames = 0;
  for (x86::Reg reg = 0; reg < x86::kGeneralCount; ++reg) {
    if (lanes.parts_of(reg) != 0) frames |= frames_of(state_->registers[reg]);
  }
  return frames;
}

Value Transfer::narrowed(Value value, unsigned size) const {
  if (size >= value.width) return value;
  if (value.is_constant())
    return Value::constant(low_bytes(static_cast<uint64_t>(value.offset), size));
  if (value.is_stack()) return Value::made_by(id_, Value::kStored, frames_of(value), size);
  value.width = static_cast<uint8_t>(size);
  return value;
}

MemoryRef Transfer::ref_of(const x86::MemoryOperand& operand) const {
  MemoryRef ref{.base = {}, .index = {}, .size = operand.size, .scale = operand.scale};
  if (operand.base < x86::kGeneralCount) ref.base = state_->registers[operand.base];
  if (operand.index < x86::kGeneralCount) ref.index = state_->registers[operand.index];
  if (ref.scale == 1 && (ref.base.is_constant() || ref.index.is_stack())) {
    std::swap(ref.base, ref.index);
  }
  // An offset cannot be added to a Value of fewer than 8 bytes. So such a base becomes the index.
  if (ref.base.width < 8 && ref.index.is_constant() && ref.index.offset == 0) {
    std::swap(ref.base, ref.index);
    ref.scale = 1;
  }
  if (ref.base.width < 8) {
    ref.base = Value::made_by(id_, Value::kStored, ref.base.frames);
    return ref;
  }
  ref.base = ref.base.plus(operand.displacement);
  if (ref.index.is_constant()) {
    ref.base =
        ref.base.plus(static_cast<int64_t>(static_cast<uint64_t>(ref.index.offset) * ref.scale));
    ref.index = {};
    ref.scale = 0;
  }
  if (operand.thread_local_storage) {
    ref.base = Value::made_by(id_, Value::kStored);
    ref.kind = MemoryRef::kConstant;
  }
  return ref;
}

const Routine* Transfer::routine_that_returned(const Value& value) const {
  if (value.is_constant() || value.is_stack() || value.tag() != format::kRax) return nullptr;
  const Node& maker = graph_[value.maker()];
  return maker.kind == NodeKind::kCall ? maker.insn->callee.routine : nullptr;
}

MemoryRef Transfer::classified(MemoryRef ref, bool is_store) const {
  const Value& base = ref.base;
  const bool is_exact = ref.scale == 0;
  const FrameSet frames = frames_of(base) | frames_of(ref.index);
  const bool is_private = base.is_stack() && (frames & state_->escaped) == 0;
  if (ref.kind == MemoryRef::kConstant) {
    if (is_store) ref.kind = MemoryRef::kShared;
  } else if (base.is_stack() && is_exact && base.offset > -kFarthestSlot &&
             base.offset < kFarthestSlot) {
    ref.kind = is_private ? MemoryRef::kSlot : MemoryRef::kShared;
  } else if (is_private) {
    ref.kind = MemoryRef::kFrames;
  } else if (base.is_constant() && !is_store && frames == 0 &&
             graph_.code().is_constant(static_cast<uint64_t>(base.offset))) {
    ref.kind = MemoryRef::kConstant;
  } else {
    const Routine* routine = routine_that_returned(base);
    const bool is_fresh =
        routine != nullptr && routine->is_undone_by_free() && is_exact && base.offset >= 0;
    ref.kind = is_fresh ? MemoryRef::kFresh : MemoryRef::kShared;
  }
  return ref;
}

bool Transfer::accesses_local() const {
  const Insn& insn = *graph_[id_].insn;
  const x86::MemoryOperand& operand = insn.memory[0];
  return operand.base == kRbp && operand.displacement < 0 && insn.operation != Operation::kPush;
}

Value Transfer::load(const MemoryRef& ref) {
  facts_->load = ref;
  const unsigned width = std::min<unsigned>(ref.size, 8);
  const FrameSet frames = frames_of(ref.base) | frames_of(ref.index);
  const Value unknown = Value::made_by(id_, Value::kLoaded, state_->pointed_to_from(frames), width);
  if (ref.kind == MemoryRef::kConstant && ref.base.is_constant() && ref.scale == 0) {
    const auto bits = graph_.code().read<uint64_t>(static_cast<uint64_t>(ref.base.offset));
    return bits ? Value::constant(low_bytes(*bits, width)) : unknown;
  }
  if (ref.kind != MemoryRef::kSlot) {
    facts_->reads_frames |= frames;
    return unknown;
  }
  const Slot* slot = state_->slot_at(ref.base.offset);
  if (slot != nullptr && slot->size >= ref.size) return narrowed(slot->value, width);
  const bool is_free = std::ranges::none_of(
      state_->slots, [&](const Slot& old) { return old.overlaps(ref.base.offset, ref.size); });
  // The slot is remembered, so that the next load from it gets the same value.
  if (is_free && ref.size <= 8) {
    state_->slots.add({unknown, static_cast<int32_t>(ref.base.offset), static_cast<uint8_t>(width),
                       static_cast<uint8_t>(depth_of(ref.base.offset, context_)), x86::kNoReg,
                       accesses_local()});
  }
  return unknown;
}

void Transfer::store(const MemoryRef& ref, const Value& value, x86::Reg saves) {
  facts_->store = ref;
  if (ref.kind != MemoryRef::kSlot) {
    state_->forget_slots_in(frames_of(ref.base) | frames_of(ref.index));
    return escape(frames_of(value));
  }
  const int64_t offset = ref.base.offset;
  const unsigned depth = depth_of(offset, context_);
  state_->slots.erase_if([&](const Slot& slot) { return slot.overlaps(offset, ref.size); });
  if (saves == x86::kNoReg) state_->pointers_in[depth] |= frames_of(value);
  const bool is_kept =
      ref.size <= 8 && state_->slots.add({narrowed(value, ref.size), static_cast<int32_t>(offset),
                                          static_cast<uint8_t>(ref.size),
                                          static_cast<uint8_t>(depth), saves, accesses_local()});
  if (!is_kept) state_->pointers_in[depth] |= frames_of(value);
}

// An immediate is extended to `size`.
Value Transfer::read(const Operand& operand, unsigned size) {
  switch (operand.kind) {
    case Operand::Kind::kRegister: return narrowed(state_->registers[operand.reg], operand.size);
    case Operand::Kind::kMemory:
      return load(classified(ref_of(graph_[id_].insn->memory[0]), false));
    default: return Value::constant(low_bytes(static_cast<uint64_t>(operand.immediate), size));
  }
}

// False for a write to part of a register, unless both the old and the new bytes are constant.
bool Transfer::write(const Operand& operand, const Value& value) {
  if (operand.kind == Operand::Kind::kMemory) {
    store(classified(ref_of(graph_[id_].insn->memory[0]), true), value);
    return true;
  }
  Value& target = state_->registers[operand.reg];
  if (operand.size >= 4) {
    target = narrowed(value, operand.size);
    return true;
  }
  if (!target.is_constant() || !value.is_constant()) return false;
  const auto old = static_cast<uint64_t>(target.offset);
  target = Value::constant(old - low_bytes(old, operand.size) +
                           low_bytes(static_cast<uint64_t>(value.offset), operand.size));
  return true;
}

void Transfer::clobber(const Lanes& lanes, FrameSet frames) {
  for (x86::Reg reg = 0; reg < x86::kGeneralCount; ++reg) {
    if (lanes.parts_of(reg) != 0) state_->registers[reg] = Value::made_by(id_, reg, frames);
  }
}

bool Transfer::apply_sum(const Insn& insn) {
  const unsigned size = insn.destination.size;
  if (insn.operation == Operation::kLoadAddress) {
    const MemoryRef ref = ref_of(insn.memory[0]);
    if (ref.scale == 0) return write(insn.destination, ref.base);
    if (size == 8) (facts_->load = ref).kind = MemoryRef::kSum;
    return false;
  }
  if (size < 4 || insn.source.kind == Operand::Kind::kMemory) return false;
  const Value left = read(insn.destination, size);
  const Value right = read(insn.source, size);
  const bool adds = insn.operation == Operation::kAdd;
  if (right.is_constant() && left.width >= size && (size == 8 || !left.is_stack())) {
    const auto amount = static_cast<uint64_t>(right.offset);
    return write(insn.destination, left.plus(static_cast<int64_t>(adds ? amount : 0 - amount)));
  }
  if (adds && size == 8 && insn.destination.kind == Operand::Kind::kRegister) {
    facts_->load = {.base = left, .index = right, .scale = 1, .kind = MemoryRef::kSum};
  }
  return false;
}

void Transfer::apply_push(const Insn& insn) {
  const x86::Reg reg =
      insn.destination.kind == Operand::Kind::kRegister ? insn.destination.reg : x86::kNoReg;
  const Value value = read(insn.destination, 8);
  const bool is_callers = reg != x86::kNoReg && value.equals(at_entry(context_, reg));
  const unsigned depth = graph_.context(context_).depth;
  const bool saves = is_callers && reg != kRsp && (x86::kCalleeSaved & x86::bit(reg)) != 0 &&
                     std::ranges::none_of(state_->slots, [&](const Slot& slot) {
                       return slot.saves == reg && slot.depth == depth;
                     });
  const Value sp = state_->registers[kRsp] = state_->sp().plus(-8);
  MemoryRef ref = classified({.base = sp, .index = {}, .size = 8}, true);
  if (saves && sp.is_stack()) ref.kind = MemoryRef::kSlot;
  store(ref, value, saves ? reg : x86::kNoReg);
}

void Transfer::apply_pop(x86::Reg reg) {
  const Value sp = state_->sp();
  MemoryRef ref = classified({.base = sp, .index = {}, .size = 8}, false);
  const Slot* slot = sp.is_stack() ? state_->slot_at(sp.offset) : nullptr;
  if (slot != nullptr && slot->saves != x86::kNoReg) ref.kind = MemoryRef::kSlot;
  const Value value = load(ref);
  if (sp.is_stack()) {
    state_->slots.erase_if([&](const Slot& old) { return old.overlaps(sp.offset, 8); });
  }
  state_->registers[kRsp] = sp.plus(8);
  state_->registers[reg] = value;
}

// False if the instruction's result cannot be expressed, so that apply_roughly must do.
bool Transfer::apply_exactly(const Insn& insn) {
  if (!insn.effects.is_plain || insn.effects.uses_high_byte) return false;
  if (insn.operation == Operation::kLeave) {
    state_->registers[kRsp] = state_->registers[kRbp];
    apply_pop(kRbp);
    return true;
  }
  if (!is_general(insn.destination)) return false;
  const bool sets_byte =
      insn.flow == x86::Flow::kNext && insn.effects.zero_flag >= x86::ZeroFlag::kIfSet;
  if (sets_byte && state_->zero_flag.is_certain()) {
    const bool holds =
        state_->zero_flag.is_set == (insn.effects.zero_flag == x86::ZeroFlag::kIfSet);
    return write(insn.destination, Value::constant(holds ? 1 : 0));
  }
  switch (insn.operation) {
    case Operation::kPush: apply_push(insn); return true;
    case Operation::kPop: apply_pop(insn.destination.reg); return true;
    case Operation::kMove:
      return is_general(insn.source) &&
             write(insn.destination, read(insn.source, insn.destination.size));
    case Operation::kLoadAddress:
    case Operation::kAdd:
    case Operation::kSubtract: return is_general(insn.source) && apply_sum(insn);
    default: return false;
  }
}

void Transfer::apply_roughly(const Insn& insn) {
  const x86::Effects& effects = insn.effects;
  // Registers that only form the address of an access do not flow into the result.
  Lanes inputs = Lanes::of(insn.inputs) | (effects.may_write - effects.must_write);
  if (!effects.is_plain || insn.operation == Operation::kLoadAddress) inputs |= effects.reads;
  FrameSet frames = frames_in(inputs);
  for (const bool is_store : {false, true}) {
    for (const x86::MemoryOperand& operand : insn.memory) {
      if (is_store ? !operand.writes : !operand.reads) continue;
      MemoryRef ref = ref_of(operand);
      // A scale marks the address as inexact, since the extent of the access is not known.
      if (!effects.is_plain && ref.scale == 0) ref.scale = 1;
      ref = classified(ref, is_store);
      if (is_store) {
        store(ref, Value::made_by(id_, Value::kStored, frames));
      } else {
        frames |= frames_of(load(ref));
      }
    }
  }
  if (!effects.is_plain) {
    // The kernel, or a string instruction, may read and write through any of its registers.
    facts_->reads_frames |= frames;
    state_->forget_slots_in(frames);
    if (insn.operation == Operation::kSystemCall) escape(frames);
  }
  // Vector registers are not followed.
  if (effects.may_write & Lanes::vectors(32)) escape(frames);
  clobber(effects.may_write, insn.operation == Operation::kCompare ? 0 : frames);
  const Operand& result = insn.destination;
  if (result.kind == Operand::Kind::kRegister && result.size == 4 &&
      result.reg < x86::kGeneralCount && effects.must_write.parts_of(result.reg) == Lanes::kWhole &&
      effects.is_plain) {
    state_->registers[result.reg].width = 4;
  }
}

ZeroFlag Transfer::zero_flag_after(const Insn& insn) {
  constexpr unsigned kZeroFlag = 0x40;
  if ((insn.effects.may_write.flag_bits() & kZeroFlag) == 0) return state_->zero_flag;
  if (insn.operation != Operation::kCompare || insn.effects.uses_high_byte) return {};
  ZeroFlag flag;
  std::array operands{read(insn.destination, insn.destination.size),
                      read(insn.source, insn.destination.size)};
  for (Value& operand : operands) {
    const Routine* routine = operand.offset == 0 ? routine_that_returned(operand) : nullptr;
    if (routine != nullptr && routine->role == Role::kLocks &&
        (flag.if_granted == kNoNode || flag.if_granted == operand.maker())) {
      flag.if_granted = std::exchange(operand, {}).maker();
    }
    if (!operand.is_constant()) return {};
  }
  flag.is_set = insn.effects.zero_flag == x86::ZeroFlag::kSetByTest
                    ? (operands[0].offset & operands[1].offset) == 0
                    : operands[0].offset == operands[1].offset;
  return flag;
}

void Transfer::apply_plain(const Insn& insn) {
  if (insn.operation == Operation::kNop) return;
  const ZeroFlag zero_flag = zero_flag_after(insn);
  if (insn.is_indirect_jump()) {
    facts_->target = read(insn.destination, 8);
    facts_->exposed_frames = exposed_frames();
  }
  if (!apply_exactly(insn)) apply_roughly(insn);
  state_->zero_flag = zero_flag;
  state_->undefined -= insn.effects.may_write;
}

void Transfer::apply(NodeId id, State& state, Facts& facts) {
  const Node& node = graph_[id];
  id_ = id;
  context_ = node.context;
  state_ = &state;
  facts_ = &(facts = {});
  facts.sp = state.sp();
  facts.is_reached = true;
  switch (node.kind) {
    case NodeKind::kPlain: apply_plain(*node.insn); break;
    case NodeKind::kCall: apply_call(node); break;
    case NodeKind::kEnter: apply_enter(node); break;
    case NodeKind::kReturn: apply_return(); break;
    case NodeKind::kThrow: apply_throw(); break;
  }
  // A signal handler may overwrite whatever lies below the red zone.
  const Value& sp = state.sp();
  if (sp.is_stack() && !sp.equals(facts.sp)) {
    state.slots.erase_if([&](const Slot& slot) { return slot.offset < sp.offset - kRedZone; });
  }
}

}  // namespace ptmon::recovery
