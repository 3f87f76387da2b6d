#include "localizer/inference/locksets/field_index.h"

namespace ptmon::locksets {

FieldIndex::FieldIndex(const Program& program, LockSets& lock_sets) : lock_sets_(lock_sets) {
  for (const Routine& routine : program.routines()) {
    for (uint32_t index = 0; index < routine.summary->steps.size(); ++index) {
      const StepRef step{&routine, index};
      const std::vector<Pointer>& pointers = step.step().pointers;
      const Touches touches = touches_by(step, 0);
      for (size_t number = 0; number < pointers.size(); ++number) {
        const Pointer& pointer = pointers[number];
        const bool writes = touches[number][1].offset < pointer.field_size;
        const Touch& touch = touches[number][writes ? 1 : 0];
        if (pointer.field != kNoName && touch.offset < pointer.field_size)
          by_field_[pointer.field].push_back(
              {step, &pointer, writes, pointer.is_atomic || touch.is_atomic, touch.instruction});
      }
    }
  }
}

// By the step's own pointers.
FieldIndex::Touches FieldIndex::touches_by(StepRef step, int depth) {
  Touches touches;
  const Touch whole{0, step.address()};
  if (step.step().kind != Step::Kind::kCall) {
    touches[0][step.step().kind == Step::Kind::kWrite ? 1 : 0] = whole;
    return touches;
  }
  if (const Routine* callee = step.routine->callees[step.index]) {
    // One that takes locks looks after what it is given.
    return lock_sets_.effect_of(*callee).taken.empty() ? touches_of(*callee, depth + 1) : touches;
  }
  const std::string& import = step.step().import;
  const x86::CallEffect effect = x86::effect_of(import);
  if (effect == x86::CallEffect::kCopies || effect == x86::CallEffect::kFills)
    touches[0][1] = whole;
  if (effect == x86::CallEffect::kCopies || effect == x86::CallEffect::kReadsBoth)
    touches[1][0] = whole;
  if (effect == x86::CallEffect::kReadsFirst || effect == x86::CallEffect::kReadsBoth ||
      x86::is_method_of_library_object(import))
    touches[0][0] = whole;
  if (const auto changed = x86::container_changed_by(import)) touches[*changed][1] = whole;
  return touches;
}

const FieldIndex::Touches& FieldIndex::touches_of(const Routine& routine, int depth) {
  constexpr int kDeepest = 100;
  const auto [entry, is_new] = touches_.try_emplace(&routine);
  Touches& all = entry->second;
  for (uint32_t index = 0; is_new && depth < kDeepest && index < routine.summary->steps.size();
       ++index) {
    const std::vector<Pointer>& pointers = routine.summary->steps[index].pointers;
    const Touches touches = touches_by({&routine, index}, depth);
    for (size_t number = 0; number < pointers.size(); ++number) {
      const Pointer& pointer = pointers[number];
      if (pointer.field != kNoName || pointer.origin != Pointer::Origin::kParameter ||
          pointer.is_indirect || pointer.parameter >= all.size())
        continue;
      for (size_t writes = 0; writes < 2; ++writes) {
        const Touch& touch = touches[number][writes];
        const int64_t offset = int64_t{touch.offset} + pointer.offset;
        Touch& first = all[pointer.parameter][writes];
        if (touch.offset != INT32_MAX && offset >= 0 && offset < first.offset)
          first = {static_cast<int32_t>(offset), touch.instruction,
                   pointer.is_atomic || touch.is_atomic};
      }
    }
  }
  return all;
}

std::span<const FieldAccess> FieldIndex::accesses_to(Name field) const {
  const auto found = by_field_.find(field);
  return found != by_field_.end() ? std::span(found->second) : std::span<const FieldAccess>();
}

}  // namespace ptmon::locksets
