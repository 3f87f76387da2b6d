// A property of one or two variables where a function begins or ends.
#pragma once

#include <span>
#include <string>
#include <vector>

#include "common/format/calls.h"

namespace ptmon::localizer::invariants {

struct Term {
  std::string name;        // in its function
  std::string field = {};  // in any function
  bool is_orig = false;    // at an exit: as it was at the entry
  format::ValueType type = format::ValueType::kSigned;

  [[nodiscard]] std::string text() const { return is_orig ? "orig(" + name + ")" : name; }
  [[nodiscard]] std::string text_of(int64_t value) const;
  bool operator==(const Term& other) const {
    return name == other.name && is_orig == other.is_orig;
  }
};

// How the first term may compare with the second.
enum Comparison : uint8_t { kLess = 1, kEqual = 2, kGreater = 4 };

Comparison compare(int64_t one, int64_t other);

struct Invariant {
  enum class Form : uint8_t {
    kConstant,
    kNonZero,
    kAtLeast,
    kAtMost,
    kOrdering,
    kLinear,   // first == slope * second + number
    kReturns,  // every call does
  };

  Form form = Form::kConstant;
  std::vector<Term> terms = {};
  int64_t number = 0;  // for an ordering, the Comparisons
  int64_t slope = 0;

  // With a value for each term.
  [[nodiscard]] bool holds(std::span<const int64_t> values) const;
  // As an expression of C. It is empty for kReturns, which has none.
  [[nodiscard]] std::string text() const;
  bool operator==(const Invariant&) const = default;
};

}  // namespace ptmon::localizer::invariants
