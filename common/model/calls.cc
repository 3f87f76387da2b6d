#include "common/model/calls.h"

#include <algorithm>

namespace ptmon {

std::optional<uint64_t> ProbedCall::address_of(const FunctionVariable& variable) const {
  const format::FunctionVariable& place = variable.head;
  if (place.storage == format::Storage::kStatic) return place.offset;
  const auto pointer =
      place.storage == format::Storage::kBehind ? at_entry(place.base) : std::nullopt;
  return pointer ? std::optional(static_cast<uint64_t>(*pointer) + place.offset) : std::nullopt;
}

bool CallTable::is_consistent() const {
  const auto is_sound = [](const ProbedFunction& function) {
    const size_t count = function.variables.size();
    return count <= format::kMostFunctionVariables &&
           std::ranges::all_of(function.variables, [&](const auto& each) {
             return each.head.storage != format::Storage::kBehind || each.head.base < count;
           });
  };
  const auto is_whole = [&](const ProbedCall& call) {
    const format::CallValues& head = call.head;
    return head.function < functions.size() &&
           (head.caller < functions.size() || head.caller == format::CallValues::kNoCaller) &&
           call.values.size() == 2 * functions[head.function].variables.size();
  };
  return std::ranges::all_of(functions, is_sound) && std::ranges::all_of(calls, is_whole);
}

}  // namespace ptmon
