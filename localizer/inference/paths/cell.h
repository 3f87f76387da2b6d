// The memory that an inferred access touched: its address and its type, as far as they are known.
#pragma once

#include "analysis/symbols/variables.h"
#include "localizer/inference/paths/values.h"

namespace ptmon::inference::paths {

struct InferredCell {
  std::optional<Number> address = {};
  std::optional<Number> base = {};  // for `a[i]` with `i` unknown, the address of `a`
  uint64_t size = 0;                // 0 if unknown

  [[nodiscard]] const std::optional<Number>& address_or_base() const {
    return address ? address : base;
  }
};

inline AliasMatch match_by(const std::optional<Number>& address) {
  if (!address) return AliasMatch::kField;
  return address->is_guess ? AliasMatch::kAddressNow : AliasMatch::kAddress;
}

InferredCell cell_at(Values& values, x86::Term pointer, uint64_t size, const Moment& moment);

// The field that a pointer leads to, by the program's own types. Inside std::vector::size() only
// the library's type is known, so the pointer is followed out to the caller that knows
// `Queue::items`.
std::optional<symbols::Variable> type_of(const decoder::Snapshot& snapshot,
                                         x86::Activations& activations, x86::Term pointer,
                                         Index at);

}  // namespace ptmon::inference::paths
