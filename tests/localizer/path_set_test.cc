#include "localizer/inference/paths/path_set.h"

#include <set>

#include "tests/support/property.h"

namespace ptmon::inference::paths {
namespace {

struct Graph {
  std::vector<std::vector<BlockId>> next;
  std::set<BlockId> barriers;

  // By trying every path.
  [[nodiscard]] bool leads(BlockId from, BlockId to,
                           std::optional<BlockId> avoided = std::nullopt) const {
    std::set<BlockId> seen;
    for (std::vector<BlockId> pending = next[from]; !pending.empty();) {
      const BlockId block = pending.back();
      pending.pop_back();
      if (block == avoided || !seen.insert(block).second) continue;
      if (block == to) return true;
      if (!barriers.contains(block))
        pending.insert(pending.end(), next[block].begin(), next[block].end());
    }
    return false;
  }
};

TEST(PathSet, HasTheBlocksOnSomePathAndMarksThoseOnEveryPath) {
  testing::expect_property([] {
    const auto size = *rc::gen::inRange<BlockId>(2, 12);
    const auto any_block = rc::gen::inRange<BlockId>(0, size);
    Graph graph;
    for (BlockId block = 0; block < size; ++block) {
      graph.next.push_back(
          *rc::gen::container<std::vector<BlockId>>(*rc::gen::inRange<size_t>(1, 3), any_block));
      if (*rc::gen::inRange(0, 6) == 0) graph.barriers.insert(block);
    }
    const BlockId from = *any_block;
    const BlockId to = *any_block;
    const PathSearch search{
        [&](BlockId block) { return std::span<const BlockId>(graph.next[block]); },
        [&](BlockId block) { return graph.barriers.contains(block); }};
    const PathSet paths = search.between(std::vector{from}, std::vector{to});
    RC_ASSERT(paths.origins.empty() == !graph.leads(from, to));
    for (BlockId block = 0; block < size; ++block) {
      const bool can_go_on = !graph.barriers.contains(block) && graph.leads(block, to);
      const PathSet::Occurrence* occurrence = paths.find(block);
      RC_ASSERT((occurrence != nullptr) ==
                (graph.leads(from, block) && (block == to || can_go_on)));
      if (occurrence == nullptr) continue;
      RC_ASSERT(occurrence->is_on_every_path == !graph.leads(from, to, block));
      if (can_go_on && graph.leads(block, block)) RC_ASSERT(occurrence->repeats);
    }
  });
}

}  // namespace
}  // namespace ptmon::inference::paths
