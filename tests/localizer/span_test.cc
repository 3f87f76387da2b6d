#include "localizer/inference/paths/span.h"

#include <set>

#include "tests/support/property.h"

namespace ptmon::inference::paths {
namespace {

struct Graph {
  std::vector<std::vector<PieceId>> next;
  std::set<PieceId> barriers;

  // By trying every way.
  [[nodiscard]] bool leads(PieceId from, PieceId to,
                           std::optional<PieceId> avoided = std::nullopt) const {
    std::set<PieceId> seen;
    for (std::vector<PieceId> pending = next[from]; !pending.empty();) {
      const PieceId piece = pending.back();
      pending.pop_back();
      if (piece == avoided || !seen.insert(piece).second) continue;
      if (piece == to) return true;
      if (!barriers.contains(piece))
        pending.insert(pending.end(), next[piece].begin(), next[piece].end());
    }
    return false;
  }
};

TEST(Span, HasThePiecesOnSomeWayAndMarksThoseOnEveryWay) {
  testing::expect_property([] {
    const auto size = *rc::gen::inRange<PieceId>(2, 12);
    const auto any_piece = rc::gen::inRange<PieceId>(0, size);
    Graph graph;
    for (PieceId piece = 0; piece < size; ++piece) {
      graph.next.push_back(
          *rc::gen::container<std::vector<PieceId>>(*rc::gen::inRange<size_t>(1, 3), any_piece));
      if (*rc::gen::inRange(0, 6) == 0) graph.barriers.insert(piece);
    }
    const PieceId from = *any_piece;
    const PieceId to = *any_piece;
    const Ways ways{[&](PieceId piece) { return std::span<const PieceId>(graph.next[piece]); },
                    [&](PieceId piece) { return graph.barriers.contains(piece); }};
    const Span span = ways.between(std::vector{from}, std::vector{to});
    RC_ASSERT(span.origins.empty() == !graph.leads(from, to));
    for (PieceId piece = 0; piece < size; ++piece) {
      const bool can_go_on = !graph.barriers.contains(piece) && graph.leads(piece, to);
      const Span::Place* place = span.find(piece);
      RC_ASSERT((place != nullptr) == (graph.leads(from, piece) && (piece == to || can_go_on)));
      if (place == nullptr) continue;
      RC_ASSERT(place->is_on_every_way == !graph.leads(from, to, piece));
      if (can_go_on && graph.leads(piece, piece)) RC_ASSERT(place->repeats);
    }
  });
}

}  // namespace
}  // namespace ptmon::inference::paths
