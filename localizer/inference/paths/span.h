// The part of a graph that lies on the ways from some pieces to others.
#pragma once

#include <algorithm>
#include <cstdint>
#include <functional>
#include <span>
#include <unordered_map>
#include <vector>

namespace ptmon::inference::paths {

using PieceId = uint32_t;
using Successors = std::function<std::span<const PieceId>(PieceId)>;

struct Span {
  struct Place {
    uint32_t order = 0;  // only a loop leads to a lower one
    bool is_on_every_way = false;
    bool repeats = false;  // it is in a loop, or between the parts of one
  };

  std::unordered_map<PieceId, Place> places;
  std::vector<PieceId> origins;  // those of `from` that lead anywhere

  [[nodiscard]] const Place* find(PieceId piece) const {
    const auto found = places.find(piece);
    return found != places.end() ? &found->second : nullptr;
  }
};

// A way starts just after one of `from`, and includes its end. It can end in a piece that
// `is_barrier`, but not pass one.
struct Ways {
  Successors next;
  std::function<bool(PieceId)> is_barrier;
  size_t most_pieces = SIZE_MAX;  // any further away are left out

  // Nearest first.
  [[nodiscard]] std::vector<PieceId> reachable(std::span<const PieceId> from) const;
  [[nodiscard]] Span between(std::span<const PieceId> from, std::span<const PieceId> to) const;
};

}  // namespace ptmon::inference::paths
