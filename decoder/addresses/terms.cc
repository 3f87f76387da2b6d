#include "decoder/addresses/terms.h"

#include <algorithm>

namespace ptmon::decoder::addresses {
namespace {

std::optional<Term> fold(Arithmetic arithmetic, Term a, Term b) {
  if (arithmetic == Arithmetic::kAdd && a.is_constant()) return b.plus(a.offset);
  if (arithmetic == Arithmetic::kSubtract && a.unknown == b.unknown)
    return Term::constant(a.offset - b.offset);
  if (!b.is_constant()) return std::nullopt;
  if (arithmetic == Arithmetic::kAdd) return a.plus(b.offset);
  if (arithmetic == Arithmetic::kSubtract) return a.plus(-b.offset);
  if (arithmetic == Arithmetic::kMultiply && b.offset == 1) return a;
  if (!a.is_constant()) return std::nullopt;
  if (arithmetic == Arithmetic::kMultiply) return Term::constant(a.offset * b.offset);
  if (arithmetic == Arithmetic::kAnd) return Term::constant(a.offset & b.offset);
  if (arithmetic == Arithmetic::kShiftRight) return Term::constant(a.offset >> (b.offset & 63));
  const uint64_t spare_bits = (64 - 8 * b.offset) & 63;
  return Term::constant(
      static_cast<uint64_t>(static_cast<int64_t>(a.offset << spare_bits) >> spare_bits));
}

}  // namespace

Term Terms::fresh() { return equals_.emplace_back(Term{static_cast<uint32_t>(equals_.size()), 0}); }

Term Terms::compute(Arithmetic arithmetic, Term a, Term b) {
  if (const auto folded = fold(arithmetic, a, b)) return *folded;
  const Term result = fresh();
  unsolved_.push_back({a, b, result.unknown, arithmetic});
  return result;
}

Term Terms::low_bytes(Term term, unsigned size) {
  if (size >= sizeof(uint64_t)) return term;
  return compute(Arithmetic::kAnd, term, Term::constant((uint64_t{1} << 8 * size) - 1));
}

// The find of a union-find with offsets, with path halving.
Term Terms::resolve(Term term) {
  while (equals_[term.unknown].unknown != term.unknown) {
    Term& link = equals_[term.unknown];
    link = equals_[link.unknown].plus(link.offset);
    term = link.plus(term.offset);
  }
  return term;
}

bool Terms::equate(Term a, Term b) {
  a = resolve(a);
  b = resolve(b);
  if (a.unknown == b.unknown) return false;
  if (a.unknown < b.unknown) std::swap(a, b);
  equals_[a.unknown] = b.plus(-a.offset);
  return true;
}

std::array<std::optional<Term>, 2> Terms::arrays_of(Term address) {
  constexpr int64_t kLargestFieldOffset = 1 << 20;
  if (address.is_constant()) return {};
  if (static_cast<int64_t>(address.offset) > kLargestFieldOffset)
    return {Term::constant(address.offset)};
  const auto sum = std::ranges::lower_bound(unsolved_, address.unknown, {}, &Formula::result);
  if (sum == unsolved_.end() || sum->result != address.unknown ||
      sum->arithmetic != Arithmetic::kAdd)
    return {};
  return {resolve(sum->a).plus(address.offset), resolve(sum->b).plus(address.offset)};
}

// Returns whether the formula has no more to give.
bool Terms::solve(const Formula& formula, bool& has_learned) {
  const Term a = resolve(formula.a);
  const Term b = resolve(formula.b);
  const Term result = resolve({formula.result, 0});
  if (const auto folded = fold(formula.arithmetic, a, b)) {
    has_learned |= equate(result, *folded);
    return true;
  }
  // A sum and one of its parts give the other.
  if (formula.arithmetic != Arithmetic::kAdd ||
      (result.unknown != a.unknown && result.unknown != b.unknown))
    return false;
  const auto [known, other] = result.unknown == a.unknown ? std::pair(a, b) : std::pair(b, a);
  has_learned |= equate(other, Term::constant(result.offset - known.offset));
  return true;
}

bool Terms::propagate() {
  bool has_learned = false;
  std::erase_if(unsolved_, [&](const Formula& formula) { return solve(formula, has_learned); });
  return has_learned;
}

}  // namespace ptmon::decoder::addresses
