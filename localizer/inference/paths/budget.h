// Bounds the work on one dump, to a few seconds. It counts steps and not time, so that a report is
// the same on every machine. The deadline is for what that does not foresee.
#pragma once

#include <algorithm>
#include <cstddef>
#include <set>

#include "analysis/x86/function.h"
#include "common/model/limits.h"

namespace ptmon::inference::paths {

class Allowance {
 public:
  explicit Allowance(size_t amount) : left_(amount) {}

  [[nodiscard]] size_t left() const { return left_; }
  // False if it was used up already.
  bool spend(size_t amount = 1) {
    const bool had_some = left_ > 0;
    left_ -= std::min(left_, amount);
    return had_some;
  }

 private:
  size_t left_;
};

struct Budget {
  explicit Budget(Limits& dump_limits) : limits(dump_limits) {}

  Limits& limits;
  Allowance visits{5'000'000};  // to pieces
  Allowance pieces{250'000};
  Allowance decoded{1'000'000};     // instructions
  Allowance instructions{300'000};  // whose values are followed
  Allowance writers{80'000};
  Allowance addresses{250'000};
  Allowance types{80'000};

  bool affords_values_of(const x86::Function& function) {
    if (paid_for.contains(&function)) return true;
    if (function.size() > instructions.left() / 4 || limits.is_past_deadline())
      return has_refused = true, false;
    instructions.spend(function.size());
    return paid_for.insert(&function).second;
  }

  void pay_for_decoding(const x86::Function& function) {
    if (decoded_functions.insert(&function).second) decoded.spend(function.size());
  }

  [[nodiscard]] bool was_too_small() const {
    return has_refused || decoded.left() == 0 || addresses.left() == 0 || types.left() == 0;
  }

  bool has_refused = false;
  std::set<const x86::Function*> paid_for;
  std::set<const x86::Function*> decoded_functions;
  std::set<const x86::Function*> searched_functions;  // for their callers
};

}  // namespace ptmon::inference::paths
