// The samples of each program point, from the calls of several runs. Functions and variables are
// matched by name, so the runs may be of different programs.
#pragma once

#include <map>

#include "common/model/calls.h"
#include "localizer/methods/invariants/inference.h"

namespace ptmon::localizer::invariants {

struct PointName {
  std::string function;
  bool is_exit = false;

  auto operator<=>(const PointName&) const = default;
};

struct PointSamples {
  struct Source {
    size_t run = 0;
    const ProbedFunction* function = nullptr;
    const ProbedCall* call = nullptr;
  };

  std::vector<Source> sources;  // by run, and then in the order of their entries
  std::vector<Column> columns;

  // Nothing unless the sample has them all.
  [[nodiscard]] std::optional<std::vector<int64_t>> values_of(const Invariant& invariant,
                                                              size_t sample) const;
};

using Points = std::map<PointName, PointSamples>;
using InvariantsByPoint = std::map<PointName, std::vector<Invariant>>;

// A call that has not returned is a sample of its exit too, without values unless it failed there.
Points points_of(const std::vector<const CallTable*>& runs);

InvariantsByPoint infer_invariants(const Points& reference);

// Where the invariant's terms were in one call, as far as they are in memory.
std::vector<uint64_t> addresses_of(const Invariant& invariant, const PointSamples::Source& source);

}  // namespace ptmon::localizer::invariants
