// From the invariants that differ in failing runs to the positions that may have broken them.
#pragma once

#include <map>
#include <optional>
#include <set>

#include "common/model/calls.h"
#include "localizer/evidence/accesses.h"
#include "localizer/methods/invariants/invariant.h"

namespace ptmon::localizer::invariants {

// A failure invariant.
struct Difference {
  std::optional<Invariant> before;  // in the reference runs
  std::optional<Invariant> after;   // in the failing ones
  size_t witness = 0;               // for the caller's use
  // The function's own write broke it for another thread, so it was not merely handed on.
  bool is_caused = false;
};

struct FunctionDifferences {
  std::vector<Difference> entry;
  std::vector<Difference> exit;
};
using Differences = std::map<std::string, FunctionDifferences>;

struct CallGraph {
  struct Node {
    std::set<std::string> callees = {};
    double order = 0;  // the mean place of its calls among those of their threads
    bool is_root = false;
    bool is_repeated = false;  // in one run
  };

  std::map<std::string, Node> nodes;
};

// Each thread's first function is a root.
CallGraph call_graph_of(const std::vector<const CallTable*>& runs);

// One that is gained takes the place of a lost one of the same form, over the same variables or
// over ones that had been equal. The witness is the lost one's index.
std::vector<Difference> pair_up(const std::vector<Invariant>& lost, std::vector<Invariant> gained);

// Drops what a function has only passed on: from its entry to its exit, or from a callee's exit.
void reduce(Differences& differences, const CallGraph& graph);

inline double rate_of(const Position& position) {
  return position.order > 0 ? position.depth / position.order : 0;
}

// By rate: the deeper and the earlier, the more suspicious.
std::vector<Position> suspicious_positions(const Differences& differences, const CallGraph& graph);

}  // namespace ptmon::localizer::invariants
