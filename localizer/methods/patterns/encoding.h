// The traces in the miner's terms: events, macros and dependences have numbers that hold across
// runs.
#pragma once

#include <bitset>

#include "localizer/methods/patterns/macros.h"
#include "localizer/methods/patterns/traces.h"

namespace ptmon::localizer::patterns {

// Among the failing traces, or among the passing ones.
using TraceSet = std::bitset<Dataset::kMostRuns>;

// In a pool any thread may play any part. But where two threads run the same code to different
// ends, only their numbers tell the orders apart.
enum class Identity : uint8_t { kByCode, kByThread };

using LinkId = uint32_t;

// All dependences between the same two events.
struct Link {
  Symbol from = 0;
  Symbol to = 0;
  TraceSet failing = {};
  TraceSet passing = {};
  TraceSet watching = {};  // the passing traces that would have shown it
  bool can_race = false;   // in some failing trace, no creation or join of a thread forces it
};

struct EncodedTrace {
  struct Edge {
    Dependence accesses;
    LinkId link = 0;
  };

  std::vector<uint32_t> macro_of;  // by access: a place in the macro trace
  std::vector<uint32_t> rank;      // by access: how many its thread had made before
  std::vector<Edge> edges;         // by the thread and the place of their first access
};

struct Encoding {
  Encoding(const AccessTraces& traces, Identity identity);

  // Whether a passing trace has the link's events depend on each other the other way round.
  [[nodiscard]] bool is_reversible(LinkId link) const;

  MacroTraces macros;
  std::vector<Link> links;
  std::vector<EncodedTrace> encoded;
};

}  // namespace ptmon::localizer::patterns
