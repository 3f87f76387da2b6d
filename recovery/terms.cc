#include "recovery/terms.h"

namespace ptmon::recovery {
namespace {

bool can_give(const Value& held, const Value& wanted, unsigned size = 8) {
  return held.root == wanted.root && held.width >= std::min<unsigned>(wanted.width, size);
}

bool is_made(const Value& value) { return !value.is_constant() && !value.is_stack(); }

}  // namespace

TermId Terms::add(const Term& term) {
  if (term.kind >= Term::kLoad && term.first == kNoTerm) return kNoTerm;
  auto& terms = region_.terms;
  const auto id = static_cast<TermId>(std::ranges::find(terms, term) - terms.begin());
  return id < terms.size() || terms.add(term) ? id : kNoTerm;
}

TermId Terms::adjusted(TermId holder, const Value& held, const Value& wanted) {
  const auto difference = static_cast<int64_t>(static_cast<uint64_t>(wanted.offset) -
                                               static_cast<uint64_t>(held.offset));
  if (difference == 0 && wanted.width >= held.width) return holder;
  return add({.offset = difference, .first = holder, .kind = Term::kSum, .width = wanted.width});
}

TermId Terms::in_register(const Value& value, unsigned size, const x86::Lanes& lost) {
  if (value.is_constant()) return add({.offset = value.offset});
  // The stack pointer is tried first, since no unusual calling convention can have changed it.
  for (x86::Reg i = 0; i < x86::kGeneralCount; ++i) {
    const auto reg = static_cast<x86::Reg>((i + format::kRsp) % x86::kGeneralCount);
    const Value& held = survivors_.at_site->registers[reg];
    if (lost.parts_of(reg) == 0 && can_give(held, value, size)) {
      return adjusted(add({.kind = Term::kRegister, .number = reg}), held, value);
    }
  }
  return kNoTerm;
}

TermId Terms::stack_address(int64_t offset) {
  return in_register({.offset = offset, .root = Value::kStack}, 8, x86::kScratchLanes);
}

TermId Terms::in_slot(const Slot& slot, const Value& value) {
  if (slot.offset < survivors_.lowest_slot) return kNoTerm;
  const Term content{.first = stack_address(slot.offset), .kind = Term::kLoad, .number = slot.size};
  return adjusted(add(content), slot.value, value);
}

TermId Terms::held(const Value& value, unsigned size) {
  TermId term = in_register(value, size, survivors_.lost);
  for (const Slot& slot : survivors_.at_site->slots) {
    if (term == kNoTerm && can_give(slot.value, value, size)) term = in_slot(slot, value);
  }
  for (x86::Reg reg = 0; survivors_.at_checkpoint != nullptr && reg < x86::kGeneralCount; ++reg) {
    const Value& saved = survivors_.at_checkpoint->registers[reg];
    if (term != kNoTerm || !can_give(saved, value, size)) continue;
    term = adjusted(add({.kind = Term::kCheckpoint, .number = reg}), saved, value);
    region_.needs_checkpoint = true;
  }
  return term;
}

TermId Terms::kept_by_callers(const Value& value, const Derivation& how) {
  const unsigned depth = how.callee_depth;
  const auto& slots = survivors_.at_site->slots;
  // A register is the caller's until a callee saves it, and then the first saved copy is.
  x86::Lanes saved;
  for (unsigned callee = depth; callee <= kDeepestContext; ++callee) {
    for (const Slot& slot : slots) {
      if (slot.depth != callee || slot.saves == x86::kNoReg || saved.parts_of(slot.saves) != 0)
        continue;
      if (can_give(slot.value, value)) return in_slot(slot, value);
      saved |= x86::Lanes::general(slot.saves);
    }
  }
  for (const Slot& slot : slots) {
    const bool is_out_of_reach = slot.is_local && (how.exposed_frames >> slot.depth & 1) == 0;
    if (slot.depth < depth && is_out_of_reach && can_give(slot.value, value))
      return in_slot(slot, value);
  }
  return in_register(value, 8, x86::kScratchLanes | saved);
}

TermId Terms::address_of(const MemoryRef& ref, const Derivation& how) {
  const TermId base = derived(ref.base, how);
  if (ref.scale == 0) return base;
  const TermId index = derived(ref.index, how);
  if (index == kNoTerm) return kNoTerm;
  return add({.first = base, .second = index, .kind = Term::kSum, .number = ref.scale});
}

TermId Terms::recomputed(const Value& value, Derivation how) {
  if (!is_made(value) || how.steps_left-- == 0) return kNoTerm;
  const MemoryRef& ref = values_[value.maker()].load;
  const Value whole{.root = value.root};
  if (value.tag() == Value::kLoaded &&
      (ref.kind == MemoryRef::kShared || ref.kind == MemoryRef::kConstant) && ref.size <= 8) {
    const auto size = static_cast<uint8_t>(ref.size);
    const Term::Kind load = how.regions != nullptr ? Term::kLoad : Term::kLoadConstant;
    return adjusted(add({.first = address_of(ref, how), .kind = load, .number = size}), whole,
                    value);
  }
  if (ref.kind == MemoryRef::kSum && value.tag() == graph_[value.maker()].insn->destination.reg) {
    return adjusted(address_of(ref, how), whole, value);
  }
  return kNoTerm;
}

bool Terms::is_loaded_in(const Value& value, const IdempotentRegions& regions,
                         const ResumePoint& point) {
  return is_made(value) && value.tag() < Value::kInitial && regions.is_in(point, value.maker());
}

TermId Terms::derived(const Value& value, Derivation how) {
  if (how.regions == nullptr) {
    const TermId term = kept_by_callers(value, how);
    return term != kNoTerm ? term : recomputed(value, how);
  }
  TermId term = is_loaded_in(value, *how.regions, *how.point) ? recomputed(value, how) : kNoTerm;
  if (term == kNoTerm) term = held(value);
  return term != kNoTerm ? term : recomputed(value, how);
}

TermId Terms::address_in_retry(const MemoryRef& ref, const IdempotentRegions& regions,
                               const ResumePoint& point) {
  return address_of(ref, {.regions = &regions, .point = &point});
}

TermId Terms::from_before_call(const Value& value, NodeId call, unsigned depth) {
  return derived(value, {.callee_depth = depth, .exposed_frames = values_[call].exposed_frames});
}

}  // namespace ptmon::recovery
