#include "localizer/inference/locksets/field_index.h"

namespace ptmon::locksets {

namespace {

// The first byte behind a parameter that is read, or written.
struct Touch {
  int32_t offset = INT32_MAX;
  uint64_t instruction = 0;
  bool is_atomic = false;
};
using Touches = std::array<std::array<Touch, 2>, 4>;  // by parameter, and then by `writes`

struct TouchFinder {
  const Touches& touches_of(const Routine& routine, int depth);
  Touches touches_by(StatementRef stmt, int depth);

  LockSets& lock_sets;
  std::unordered_map<const Routine*, Touches> known = {};
};

// What the statement reads and writes through each of its own pointers.
Touches TouchFinder::touches_by(StatementRef stmt, int depth) {
  Touches touches;
  const Touch whole{0, stmt.address()};
  if (stmt.stmt().kind != Statement::Kind::kCall) {
    touches[0][stmt.stmt().kind == Statement::Kind::kWrite ? 1 : 0] = whole;
    return touches;
  }
  if (const Routine* callee = stmt.routine->callees[stmt.index]) {
    // A callee that takes locks, such as a concurrent queue's `push`, guards its argument itself.
    return lock_sets.effect_of(*callee).taken.empty() ? touches_of(*callee, depth + 1) : touches;
  }
  const std::string& import = stmt.stmt().import;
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

const Touches& TouchFinder::touches_of(const Routine& routine, int depth) {
  constexpr int kDeepest = 100;
  const auto [entry, is_new] = known.try_emplace(&routine);
  Touches& all = entry->second;
  for (uint32_t index = 0; is_new && depth < kDeepest && index < routine.summary->stmts.size();
       ++index) {
    const std::vector<Pointer>& pointers = routine.summary->stmts[index].pointers;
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

}  // namespace

FieldIndex index_fields(const Program& program, LockSets& lock_sets) {
  FieldIndex by_field;
  TouchFinder finder{lock_sets};
  for (const Routine& routine : program.routines()) {
    for (uint32_t index = 0; index < routine.summary->stmts.size(); ++index) {
      const StatementRef stmt{&routine, index};
      const std::vector<Pointer>& pointers = stmt.stmt().pointers;
      const Touches touches = finder.touches_by(stmt, 0);
      for (size_t number = 0; number < pointers.size(); ++number) {
        const Pointer& pointer = pointers[number];
        const bool writes = touches[number][1].offset < pointer.field_size;
        const Touch& touch = touches[number][writes ? 1 : 0];
        if (pointer.field != kNoName && touch.offset < pointer.field_size)
          by_field[pointer.field].push_back(
              {stmt, &pointer, writes, pointer.is_atomic || touch.is_atomic, touch.instruction});
      }
    }
  }
  return by_field;
}

}  // namespace ptmon::locksets
