// Bounds the work on one dump to a few seconds. It counts steps and not time, so that a report is
// the same on every machine. The deadline in Limits is only a backstop.
#pragma once

#include <algorithm>
#include <set>

#include "analysis/x86/function.h"
#include "common/model/limits.h"

namespace ptmon::inference::paths {

class Quota {
 public:
  explicit Quota(size_t amount) : left_(amount) {}

  [[nodiscard]] size_t left() const { return left_; }
  // Returns false if nothing was left.
  bool spend(size_t amount = 1) {
    const bool had_some = left_ > 0;
    left_ -= std::min(left_, amount);
    return had_some;
  }

 private:
  size_t left_;
};

struct Budget {
  Limits& limits;
  Quota visits{5'000'000};  // to basic blocks
  Quota blocks{250'000};
  Quota decoded{1'000'000};     // instructions
  Quota instructions{300'000};  // whose values are followed
  Quota writers{80'000};
  Quota addresses{250'000};
  Quota types{80'000};

  // Pays for the function's ValueGraph. No one function gets more than a quarter of what is left.
  bool affords_values_of(const x86::Function& function) {
    if (paid_for.contains(&function)) return true;
    if (function.size() > instructions.left() / 4 || limits.is_past_deadline()) {
      has_refused = true;
      return false;
    }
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
  std::set<const x86::Function*> paid_for = {};
  std::set<const x86::Function*> decoded_functions = {};
  std::set<const x86::Function*> searched_functions = {};  // for their callers
};

}  // namespace ptmon::inference::paths
