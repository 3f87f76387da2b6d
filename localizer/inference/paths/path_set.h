// The basic blocks that lie on the paths from one waypoint to the next. Those on every path, the
// dominators of the end, have certainly run.
#pragma once

#include <cstdint>
#include <functional>
#include <span>
#include <unordered_map>
#include <vector>

namespace ptmon::inference::paths {

using BlockId = uint32_t;

struct PathSet {
  struct Occurrence {
    uint32_t order = 0;  // in reverse postorder, so only a loop leads to a lower one
    bool is_on_every_path = false;
    bool repeats = false;  // it is in a loop, or between the parts of one
  };

  std::unordered_map<BlockId, Occurrence> occurrences;
  std::vector<BlockId> origins;  // those of `from` at which some path starts

  [[nodiscard]] const Occurrence* find(BlockId block) const {
    const auto found = occurrences.find(block);
    return found != occurrences.end() ? &found->second : nullptr;
  }
};

// A path starts just after one of `from`, and includes its end. It can end in a basic block that
// `is_barrier`, but not pass one.
struct PathSearch {
  std::function<std::span<const BlockId>(BlockId)> next;
  std::function<bool(BlockId)> is_barrier;
  size_t most_blocks = SIZE_MAX;  // any further away are left out

  // Nearest first.
  [[nodiscard]] std::vector<BlockId> reachable(std::span<const BlockId> from) const;
  [[nodiscard]] PathSet between(std::span<const BlockId> from, std::span<const BlockId> to) const;
};

}  // namespace ptmon::inference::paths
