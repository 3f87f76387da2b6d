#include "decoder/addresses/stack_slots.h"

#include <algorithm>

namespace ptmon::decoder::addresses {
namespace {

constexpr size_t kMostBases = 16;
constexpr uint64_t kLowestOffset = uint64_t{1} << 63;

}  // namespace

void StackSlots::add_base(Term stack_pointer) {
  if (stack_pointer.is_constant() || holds(stack_pointer)) return;
  // The first base is that of the outer frames, which last longest, so the second makes way.
  if (bases_.size() == kMostBases) {
    slots_.erase(slots_.lower_bound({bases_[1], kLowestOffset}),
                 slots_.lower_bound({bases_[1] + 1, kLowestOffset}));
    bases_.erase(bases_.begin() + 1);
  }
  bases_.push_back(stack_pointer.unknown);
}

bool StackSlots::holds(Term address) const {
  return std::ranges::find(bases_, address.unknown) != bases_.end();
}

std::optional<StackSlots::Slot> StackSlots::load(Term address, uint32_t size) const {
  auto next = slots_.upper_bound(address);
  if (next == slots_.begin()) return std::nullopt;
  const auto& [start, slot] = *--next;
  const uint64_t skipped = address.offset - start.offset;
  if (start.unknown != address.unknown || skipped + size > slot.size) return std::nullopt;
  if (size == slot.size) return slot;
  if (!slot.value.is_constant()) return std::nullopt;
  return Slot{Term::constant(slot.value.offset >> 8 * skipped & ((uint64_t{1} << 8 * size) - 1)),
              size, slot.is_saved_register};
}

std::map<Term, StackSlots::Slot>::iterator StackSlots::first_reaching(Term address) {
  const auto next = slots_.lower_bound(address);
  if (next == slots_.begin()) return next;
  const auto before = std::prev(next);
  return before->first.unknown == address.unknown &&
                 address < before->first.plus(before->second.size)
             ? before
             : next;
}

void StackSlots::store(Term address, const Slot& slot) {
  auto next = first_reaching(address);
  while (next != slots_.end() && next->first < address.plus(slot.size)) next = slots_.erase(next);
  if (slot.size <= sizeof(uint64_t)) slots_.emplace_hint(next, address, slot);
}

uint32_t StackSlots::forget(Term address, uint32_t size) {
  for (auto next = first_reaching(address);
       next != slots_.end() && next->first < address.plus(size);) {
    // Arguments are pushed too, so the pointer may lead to one.
    if (next->second.is_saved_register && address < next->first)
      return static_cast<uint32_t>(next->first.offset - address.offset);
    next = slots_.erase(next);
  }
  return size;
}

void StackSlots::forget_below(Term stack_pointer) {
  slots_.erase(slots_.lower_bound({stack_pointer.unknown, kLowestOffset}),
               slots_.lower_bound(stack_pointer));
}

}  // namespace ptmon::decoder::addresses
