#include "localizer/methods/invariants/invariant.h"

#include <fmt/core.h>

#include <array>

namespace ptmon::localizer::invariants {

std::string Term::text_of(int64_t value) const {
  if (type == format::ValueType::kPointer)
    return value == 0 ? "NULL" : fmt::format("{:#x}", static_cast<uint64_t>(value));
  if (type == format::ValueType::kBoolean) return value != 0 ? "true" : "false";
  return std::to_string(value);
}

Comparison compare(int64_t one, int64_t other) {
  return one < other ? kLess : one == other ? kEqual : kGreater;
}

bool Invariant::holds(std::span<const int64_t> values) const {
  switch (form) {
    case Form::kConstant: return values[0] == number;
    case Form::kNonZero: return values[0] != 0;
    case Form::kAtLeast: return values[0] >= number;
    case Form::kAtMost: return values[0] <= number;
    case Form::kOrdering: return (compare(values[0], values[1]) & number) != 0;
    case Form::kLinear: {
      int64_t expected = 0;
      return !__builtin_mul_overflow(slope, values[1], &expected) &&
             !__builtin_add_overflow(expected, number, &expected) && values[0] == expected;
    }
    case Form::kReturns: break;
  }
  return true;
}

std::string Invariant::text() const {
  constexpr std::array<std::string_view, 8> kSigns{"", "<", "==", "<=", ">", "!=", ">=", ""};
  if (form == Form::kReturns) return "";
  const Term& first = terms[0];
  switch (form) {
    case Form::kConstant: return fmt::format("{} == {}", first.text(), first.text_of(number));
    case Form::kNonZero: return fmt::format("{} != {}", first.text(), first.text_of(0));
    case Form::kAtLeast: return fmt::format("{} >= {}", first.text(), number);
    case Form::kAtMost: return fmt::format("{} <= {}", first.text(), number);
    case Form::kOrdering:
      return fmt::format("{} {} {}", first.text(), kSigns.at(static_cast<size_t>(number)),
                         terms[1].text());
    default: break;
  }
  const std::string factor = slope == 1 ? "" : slope == -1 ? "-" : fmt::format("{} * ", slope);
  const std::string rest = std::to_string(number);
  return fmt::format("{} == {}{}{}", first.text(), factor, terms[1].text(),
                     number == 0  ? ""
                     : number > 0 ? " + " + rest
                                  : " - " + rest.substr(1));
}

}  // namespace ptmon::localizer::invariants
