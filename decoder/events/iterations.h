#pragma once

#include <set>
#include <tuple>

#include "analysis/x86/address_space.h"
#include "common/model/event.h"

namespace ptmon::decoder {

struct PlacedEvent {
  Event event;
  std::optional<x86::Point> place;  // where in the user's code, for telling iterations apart
};

// A thread has gone round a loop when it repeats an access, or moves backward in a function.
class Iterations {
 public:
  // Takes the accesses in order, each with its place in the user's code. Returns its iteration.
  uint32_t advance(const Event& event, const std::optional<x86::Point>& place);

 private:
  struct Progress {
    uint32_t iteration = 0;
    std::set<std::tuple<SiteId, ObjectId, Op>> seen;
    std::map<const x86::Function*, x86::Function::Index> reached;
  };

  std::map<ThreadId, Progress> threads_;
};

}  // namespace ptmon::decoder
