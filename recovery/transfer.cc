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

Place Transfer::place_of(const x86::MemoryOperand& operand) const {
  Place place{.base = {}, .index = {}, .size = operand.size, .scale = operand.scale};
  if (operand.base < x86::kGeneralCount) place.base = state_->registers[operand.base];
  if (operand.index < x86::kGeneralCount) place.index = state_->registers[operand.index];
  if (place.scale == 1 && (place.base.is_constant() || place.index.is_stack())) {
    std::swap(place.base, place.index);
  }
  // Nothing can be added to a value that has been cut short, so it goes in the other position.
  if (place.base.width < 8 && place.index.is_constant() && place.index.offset == 0) {
    std::swap(place.base, place.index);
    place.scale = 1;
  }
  if (place.base.width < 8) {
    place.base = Value::made_by(id_, Value::kStored, place.base.frames);
    return place;
  }
  place.base = place.base.plus(operand.displacement);
  if (place.index.is_constant()) {
    place.base = place.base.plus(
        static_cast<int64_t>(static_cast<uint64_t>(place.index.offset) * place.scale));
    place.index = {};
    place.scale = 0;
  }
  if (operand.thread_local_storage) {
    place.base = Value::made_by(id_, Value::kStored);
    place.kind = Place::kConstant;
  }
  return place;
}

const Routine* Transfer::routine_that_returned(const Value& value) const {
  if (value.is_constant() || value.is_stack() || value.tag() != format::kRax) return nullptr;
  const Node& maker = graph_[value.maker()];
  return maker.kind == NodeKind::kCall ? maker.step->callee.routine : nullptr;
}

Place Transfer::classified(Place place, bool is_store) const {
  const Value& base = place.base;
  const bool is_exact = place.scale == 0;
  const FrameSet frames = frames_of(base) | frames_of(place.index);
  const bool is_private = base.is_stack() && (frames & state_->escaped) == 0;
  if (place.kind == Place::kConstant) {
    if (is_store) place.kind = Place::kShared;
  } else if (base.is_stack() && is_exact && base.offset > -kFarthestSlot &&
             base.offset < kFarthestSlot) {
    place.kind = is_private ? Place::kSlot : Place::kShared;
  } else if (is_private) {
    place.kind = Place::kFrames;
  } else if (base.is_constant() && !is_store && frames == 0 &&
             graph_.code().is_constant(static_cast<uint64_t>(base.offset))) {
    place.kind = Place::kConstant;
  } else {
    const Routine* routine = routine_that_returned(base);
    const bool is_fresh =
        routine != nullptr && routine->allocates() && is_exact && base.offset >= 0;
    place.kind = is_fresh ? Place::kFresh : Place::kShared;
  }
  return place;
}

bool Transfer::accesses_local() const {
  const Step& step = *graph_[id_].step;
  const x86::MemoryOperand& operand = step.memory[0];
  return operand.base == kRbp && operand.displacement < 0 && step.operation != Operation::kPush;
}

Value Transfer::load(const Place& place) {
  facts_->load = place;
  const unsigned width = std::min<unsigned>(place.size, 8);
  const FrameSet frames = frames_of(place.base) | frames_of(place.index);
  const Value unknown = Value::made_by(id_, Value::kLoaded, state_->pointed_to_from(frames), width);
  if (place.kind == Place::kConstant && place.base.is_constant() && place.scale == 0) {
    const auto bits = graph_.code().read<uint64_t>(static_cast<uint64_t>(place.base.offset));
    return bits ? Value::constant(low_bytes(*bits, width)) : unknown;
  }
  if (place.kind != Place::kSlot) {
    facts_->reads_frames |= frames;
    return unknown;
  }
  const Slot* slot = state_->slot_at(place.base.offset);
  if (slot != nullptr && slot->size >= place.size) return narrowed(slot->value, width);
  const bool is_free =
      std::none_of(state_->slots.begin(), state_->slots.end(),
                   [&](const Slot& old) { return old.overlaps(place.base.offset, place.size); });
  // So that the next load of it gets the same value.
  if (is_free && place.size <= 8) {
    state_->slots.add({unknown, static_cast<int32_t>(place.base.offset),
                       static_cast<uint8_t>(width),
                       static_cast<uint8_t>(depth_of(place.base.offset, context_)), x86::kNoReg,
                       accesses_local()});
  }
  return unknown;
}

void Transfer::store(const Place& place, const Value& value, x86::Reg saves) {
  facts_->store = place;
  if (place.kind != Place::kSlot) {
    state_->forget_slots_in(frames_of(place.base) | frames_of(place.index));
    return escape(frames_of(value));
  }
  const int64_t offset = place.base.offset;
  const unsigned depth = depth_of(offset, context_);
  state_->slots.erase_if([&](const Slot& slot) { return slot.overlaps(offset, place.size); });
  if (saves == x86::kNoReg) state_->pointers_in[depth] |= frames_of(value);
  const bool is_kept = place.size <= 8 &&
                       state_->slots.add({narrowed(value, place.size), static_cast<int32_t>(offset),
                                          static_cast<uint8_t>(place.size),
                                          static_cast<uint8_t>(depth), saves, accesses_local()});
  if (!is_kept) state_->pointers_in[depth] |= frames_of(value);
}

// An immediate is extended to `size`.
Value Transfer::read(const Operand& operand, unsigned size) {
  switch (operand.kind) {
    case Operand::Kind::kRegister: return narrowed(state_->registers[operand.reg], operand.size);
    case Operand::Kind::kMemory:
      return load(classified(place_of(graph_[id_].step->memory[0]), false));
    default: return Value::constant(low_bytes(static_cast<uint64_t>(operand.immediate), size));
  }
}

// False if it takes a merge with the register's other bytes that a Value cannot express.
bool Transfer::write(const Operand& operand, const Value& value) {
  if (operand.kind == Operand::Kind::kMemory) {
    store(classified(place_of(graph_[id_].step->memory[0]), true), value);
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

void Transfer::spoil(const Lanes& lanes, FrameSet frames) {
  for (x86::Reg reg = 0; reg < x86::kGeneralCount; ++reg) {
    if (lanes.parts_of(reg) != 0) state_->registers[reg] = Value::made_by(id_, reg, frames);
  }
}

bool Transfer::apply_sum(const Step& step) {
  const unsigned size = step.destination.size;
  if (step.operation == Operation::kLoadAddress) {
    const Place place = place_of(step.memory[0]);
    if (place.scale == 0) return write(step.destination, place.base);
    if (size == 8) (facts_->load = place).kind = Place::kSum;
    return false;
  }
  if (size < 4 || step.source.kind == Operand::Kind::kMemory) return false;
  const Value left = read(step.destination, size);
  const Value right = read(step.source, size);
  const bool adds = step.operation == Operation::kAdd;
  if (right.is_constant() && left.width >= size && (size == 8 || !left.is_stack())) {
    const auto amount = static_cast<uint64_t>(right.offset);
    return write(step.destination, left.plus(static_cast<int64_t>(adds ? amount : 0 - amount)));
  }
  if (adds && size == 8 && step.destination.kind == Operand::Kind::kRegister) {
    facts_->load = {.base = left, .index = right, .scale = 1, .kind = Place::kSum};
  }
  return false;
}

void Transfer::apply_push(const Step& step) {
  const x86::Reg reg =
      step.destination.kind == Operand::Kind::kRegister ? step.destination.reg : x86::kNoReg;
  const Value value = read(step.destination, 8);
  const bool is_callers = reg != x86::kNoReg && value.equals(at_entry(context_, reg));
  const unsigned depth = graph_.context(context_).depth;
  const bool saves =
      is_callers && reg != kRsp && (x86::kCalleeSaved & x86::bit(reg)) != 0 &&
      std::none_of(state_->slots.begin(), state_->slots.end(),
                   [&](const Slot& slot) { return slot.saves == reg && slot.depth == depth; });
  const Value sp = state_->registers[kRsp] = state_->sp().plus(-8);
  Place place = classified({.base = sp, .index = {}, .size = 8}, true);
  if (saves && sp.is_stack()) place.kind = Place::kSlot;
  store(place, value, saves ? reg : x86::kNoReg);
}

void Transfer::apply_pop(x86::Reg reg) {
  const Value sp = state_->sp();
  Place place = classified({.base = sp, .index = {}, .size = 8}, false);
  const Slot* slot = sp.is_stack() ? state_->slot_at(sp.offset) : nullptr;
  if (slot != nullptr && slot->saves != x86::kNoReg) place.kind = Place::kSlot;
  const Value value = load(place);
  if (sp.is_stack()) {
    state_->slots.erase_if([&](const Slot& old) { return old.overlaps(sp.offset, 8); });
  }
  state_->registers[kRsp] = sp.plus(8);
  state_->registers[reg] = value;
}

// False if only the lanes that it reads and writes are known.
bool Transfer::apply_exactly(const Step& step) {
  if (!step.effects.is_plain || step.effects.uses_high_byte) return false;
  if (step.operation == Operation::kLeave) {
    state_->registers[kRsp] = state_->registers[kRbp];
    return apply_pop(kRbp), true;
  }
  if (!is_general(step.destination)) return false;
  const bool sets_byte =
      step.flow == x86::Flow::kNext && step.effects.zero_flag >= x86::ZeroFlag::kIfSet;
  if (sets_byte && state_->zero_flag.is_certain()) {
    const bool holds =
        state_->zero_flag.is_set == (step.effects.zero_flag == x86::ZeroFlag::kIfSet);
    return write(step.destination, Value::constant(holds ? 1 : 0));
  }
  switch (step.operation) {
    case Operation::kPush: return apply_push(step), true;
    case Operation::kPop: return apply_pop(step.destination.reg), true;
    case Operation::kMove:
      return is_general(step.source) &&
             write(step.destination, read(step.source, step.destination.size));
    case Operation::kLoadAddress:
    case Operation::kAdd:
    case Operation::kSubtract: return is_general(step.source) && apply_sum(step);
    default: return false;
  }
}

void Transfer::apply_roughly(const Step& step) {
  const x86::Effects& effects = step.effects;
  // Registers that only form the address of an access do not flow into the result.
  Lanes inputs = Lanes::of(step.inputs) | (effects.may_write - effects.must_write);
  if (!effects.is_plain || step.operation == Operation::kLoadAddress) inputs |= effects.reads;
  FrameSet frames = frames_in(inputs);
  for (const bool is_store : {false, true}) {
    for (const x86::MemoryOperand& operand : step.memory) {
      if (is_store ? !operand.writes : !operand.reads) continue;
      Place place = place_of(operand);
      // Its extent is not known.
      if (!effects.is_plain && place.scale == 0) place.scale = 1;
      place = classified(place, is_store);
      if (is_store) {
        store(place, Value::made_by(id_, Value::kStored, frames));
      } else {
        frames |= frames_of(load(place));
      }
    }
  }
  if (!effects.is_plain) {
    // The kernel, or a string instruction, may read and write through any of its registers.
    facts_->reads_frames |= frames;
    state_->forget_slots_in(frames);
    if (step.operation == Operation::kSystemCall) escape(frames);
  }
  // Vector registers are not followed.
  if (effects.may_write & Lanes::vectors(32)) escape(frames);
  spoil(effects.may_write, step.operation == Operation::kCompare ? 0 : frames);
  const Operand& result = step.destination;
  if (result.kind == Operand::Kind::kRegister && result.size == 4 &&
      result.reg < x86::kGeneralCount && effects.must_write.parts_of(result.reg) == Lanes::kWhole &&
      effects.is_plain) {
    state_->registers[result.reg].width = 4;
  }
}

ZeroFlag Transfer::zero_flag_after(const Step& step) {
  constexpr unsigned kZeroFlag = 0x40;
  if ((step.effects.may_write.flag_bits() & kZeroFlag) == 0) return state_->zero_flag;
  if (step.operation != Operation::kCompare || step.effects.uses_high_byte) return {};
  ZeroFlag flag;
  std::array operands{read(step.destination, step.destination.size),
                      read(step.source, step.destination.size)};
  for (Value& operand : operands) {
    const Routine* routine = operand.offset == 0 ? routine_that_returned(operand) : nullptr;
    if (routine != nullptr && routine->role == Role::kLocks &&
        (flag.if_granted == kNoNode || flag.if_granted == operand.maker())) {
      flag.if_granted = std::exchange(operand, {}).maker();
    }
    if (!operand.is_constant()) return {};
  }
  flag.is_set = step.effects.zero_flag == x86::ZeroFlag::kSetByTest
                    ? (operands[0].offset & operands[1].offset) == 0
                    : operands[0].offset == operands[1].offset;
  return flag;
}

void Transfer::apply_plain(const Step& step) {
  if (step.operation == Operation::kNop) return;
  const ZeroFlag zero_flag = zero_flag_after(step);
  if (step.is_indirect_jump()) {
    facts_->target = read(step.destination, 8);
    facts_->exposed_frames = exposed_frames();
  }
  if (!apply_exactly(step)) apply_roughly(step);
  state_->zero_flag = zero_flag;
  state_->undefined -= step.effects.may_write;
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
    case NodeKind::kPlain: apply_plain(*node.step); break;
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
