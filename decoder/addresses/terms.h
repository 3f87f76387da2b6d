// Values that a trace does not show, and what has been learned of them.
//
// A term is an unknown plus a constant. Learning that two terms are equal joins their unknowns, so
// one fact reaches every use of a value, before it and after it, in any thread.
#pragma once

#include <array>
#include <cstdint>
#include <optional>
#include <vector>

namespace ptmon::decoder::addresses {

struct Term {
  uint32_t unknown = 0;  // 0 for a constant
  uint64_t offset = 0;

  static Term constant(uint64_t value) { return {0, value}; }
  [[nodiscard]] bool is_constant() const { return unknown == 0; }
  [[nodiscard]] Term plus(uint64_t more) const { return {unknown, offset + more}; }

  // Small negative offsets come just before small positive ones.
  [[nodiscard]] bool operator<(const Term& other) const {
    return unknown != other.unknown
               ? unknown < other.unknown
               : static_cast<int64_t>(offset) < static_cast<int64_t>(other.offset);
  }
  bool operator==(const Term&) const = default;
};

enum class Arithmetic : uint8_t { kAdd, kSubtract, kMultiply, kAnd, kShiftRight, kSignExtend };

class Terms {
 public:
  Term fresh();

  // For kSignExtend, `b` is the number of bytes.
  Term compute(Arithmetic arithmetic, Term a, Term b);
  Term low_bytes(Term term, unsigned size);

  // The term's simplest form. Two terms are known to be equal exactly if their simplest forms are.
  Term resolve(Term term);

  // Returns whether the fact is new. One that contradicts earlier facts is ignored.
  bool equate(Term a, Term b);

  // If a resolved address has an unknown index, the one or two terms that may be its array.
  std::array<std::optional<Term>, 2> arrays_of(Term address);

  // Draws conclusions from the sums and products whose parts have become known, and returns whether
  // there were any.
  bool propagate();

 private:
  struct Formula {
    Term a;
    Term b;
    uint32_t result;
    Arithmetic arithmetic;
  };

  bool solve(const Formula& formula, bool& has_learned);

  std::vector<Term> equals_{Term()};  // by unknown; itself if nothing simpler is known
  std::vector<Formula> unsolved_;     // by their results
};

}  // namespace ptmon::decoder::addresses
