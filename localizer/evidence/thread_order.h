#pragma once

#include <map>

#include "localizer/evidence/accesses.h"

namespace ptmon::localizer {

// The order that creating and joining threads imposes. Unlike that of locks it is the same in every
// schedule, so two accesses that it orders cannot be the race.
class ThreadOrder {
 public:
  explicit ThreadOrder(const AnalyzedRun& run);

  [[nodiscard]] bool forces(const Event& first, const Event& second) const;

 private:
  // What its thread did until `leaves` comes before what thread `to` does from `arrives` on.
  struct Edge {
    uint64_t leaves;
    ThreadId to;
    uint64_t arrives;
  };

  std::multimap<ThreadId, Edge> edges_;
};

}  // namespace ptmon::localizer
