// What is known of the order of two inferred accesses, and what made it so.
#pragma once

#include <map>

#include "localizer/evidence/thread_order.h"

namespace ptmon::localizer::first_failure {

enum class HandOver : uint8_t { kNone, kByLock, kBySignal };

// A lock that keeps the two apart. Null if there is none.
const HeldLock* common_lock(const InferredAccess& a, const InferredAccess& b);

// For certain: by their places in one thread, by their intervals, or by who had their lock first.
bool precedes(const InferredAccess& first, const InferredAccess& second);

// Whether it can have come after one access of a thread and before another.
bool may_fall_between(const InferredAccess& first, const InferredAccess& middle,
                      const InferredAccess& last);

class AccessOrder {
 public:
  explicit AccessOrder(const AnalyzedRun& run);

  // By creating and joining threads, and so in every run.
  [[nodiscard]] bool is_forced(const InferredAccess& first, const InferredAccess& second) const;

  // Whether the first's thread went on to release something that the second's thread then acquired,
  // apart from a lock that both accesses hold.
  [[nodiscard]] HandOver hand_over(const InferredAccess& first, const InferredAccess& second) const;

 private:
  const AnalyzedRun& run_;
  ThreadOrder threads_;
  std::map<ThreadId, std::vector<const Event*>> releases_;
  std::map<ThreadId, std::vector<const Event*>> acquisitions_;
};

}  // namespace ptmon::localizer::first_failure
