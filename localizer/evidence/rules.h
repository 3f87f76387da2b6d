// The rules of evidence. In a busy service every shared field is written by other threads all the
// time, in every order. So "another thread wrote it before" and "no passing run had this pair" are
// true of nearly everything, and a method's proposal is a finding only if it meets four rules:
//
// 1. It explains the failure: its accesses lead to the bad value, the bad block or the wait.
// 2. It shows broken synchronization. Two critical sections that merely ran one after the other
//    are no race.
// 3. Each access has positive evidence of having run, or of having been about to.
// 4. Its order is possible, by program order, by creation and joining, and by the locks held.
//
// What breaks the last rule cannot have happened, and is dropped. What falls short of another is a
// suspect: the plan watches it, and the report lists it apart.
#pragma once

#include "localizer/evidence/accesses.h"
#include "localizer/evidence/thread_order.h"

namespace ptmon::localizer {

// See x86::Slicer. Within this, the failure has used the value itself, or tested it.
inline constexpr unsigned kDirectDistance = 1;

class Rules {
 public:
  explicit Rules(const AnalyzedRun& run) : run_(run), threads_(run) {}

  // Empty for a finding that meets them all. Its accesses need their Circumstances.
  [[nodiscard]] std::vector<Shortfall> check(const Finding& finding) const;

 private:
  [[nodiscard]] bool is_settled_by_experiment(const Finding& finding) const;
  [[nodiscard]] bool explains_failure(const Finding& finding) const;
  [[nodiscard]] bool is_order_possible(const Finding& finding) const;
  [[nodiscard]] bool could_precede(const Access& first, const Access& second) const;

  const AnalyzedRun& run_;
  ThreadOrder threads_;
};

inline bool is_impossible(const std::vector<Shortfall>& shortfalls) {
  return shortfalls == std::vector{Shortfall::kImpossibleOrder};
}

// Whether a lock that both hold keeps them apart. A lock that only the code shows is known by its
// name, and one without a name may be any.
bool hold_common_lock(const Access& a, const Access& b);

}  // namespace ptmon::localizer
