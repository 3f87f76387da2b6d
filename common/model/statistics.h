// What the statistical methods, which compare many failing and passing runs, add to a finding.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "common/model/event.h"

namespace ptmon {

// In how many runs a pattern is, of those that could have shown it.
struct Support {
  size_t failing = 0;
  size_t of_failing = 0;
  size_t passing = 0;
  size_t of_passing = 0;

  // 1 for a pattern of failing runs alone, and 0.5 for one that is as common in passing runs.
  [[nodiscard]] double relative() const {
    return share(failing, of_failing) / (share(failing, of_failing) + share(passing, of_passing));
  }
  // Its share of the failing runs, less its share of the passing ones.
  [[nodiscard]] double lead() const {
    return share(failing, of_failing) - share(passing, of_passing);
  }
  bool operator==(const Support&) const = default;

  static double share(size_t part, size_t whole) {
    return whole == 0 ? 0 : static_cast<double>(part) / static_cast<double>(whole);
  }
};

// A stretch of one thread's accesses that no run interrupts.
struct Macro {
  ThreadId thread = 0;
  size_t accesses = 0;
  std::vector<SiteId> sites;  // one for each of its first lines
};

// Where invariants break: inside a function, or on the way to it from its caller.
struct Position {
  std::string function;
  std::string caller;  // empty for the inside
  double depth = 0;
  double order = 0;
};

struct BrokenInvariant {
  std::string function;
  bool is_at_exit = false;
  std::string expression;  // as in C; empty for the invariant that every call returns
  std::vector<std::pair<std::string, std::string>> values;  // of its terms, where it broke
  std::string instead;  // the expression that holds in the failing runs, if there is one
};

struct Statistics {
  std::optional<double> score;  // only if a statistical method has made the finding
  std::optional<Support> support;
  size_t least_support = 0;  // the failing runs that a pattern needed in order to be mined
  std::vector<Macro> macros;
  std::optional<Position> position;
  std::vector<BrokenInvariant> invariants;
};

}  // namespace ptmon
