#include "localizer/inference/paths/path_set.h"

#include <algorithm>
#include <unordered_set>

namespace ptmon::inference::paths {
namespace {

// The reachable basic blocks by their numbers from 2 on, between one source and one sink.
struct FlowNetwork {
  static constexpr uint32_t kSource = 0;
  static constexpr uint32_t kSink = 1;

  std::vector<std::vector<uint32_t>> next;

  void drop_dead_ends() {
    std::vector<std::vector<uint32_t>> previous(next.size());
    for (uint32_t node = 0; node < next.size(); ++node) {
      for (const uint32_t to : next[node]) previous[to].push_back(node);
    }
    std::vector<bool> leads_on(next.size());
    for (std::vector<uint32_t> pending{kSink}; !pending.empty();) {
      const uint32_t node = pending.back();
      pending.pop_back();
      if (!leads_on[node])
        pending.insert(pending.end(), previous[node].begin(), previous[node].end());
      leads_on[node] = true;
    }
    for (std::vector<uint32_t>& targets : next)
      std::erase_if(targets, [&](uint32_t to) { return !leads_on[to]; });
  }

  // Also gives one path from the source to the sink.
  std::vector<uint32_t> in_reverse_postorder(std::vector<uint32_t>& path) const {
    std::vector<uint32_t> order;
    std::vector<bool> seen(next.size());
    std::vector<std::pair<uint32_t, size_t>> stack{{kSource, 0}};
    while (!stack.empty()) {
      auto& [node, tried] = stack.back();
      if (node == kSink) {
        for (const auto& entry : stack) path.push_back(entry.first);
      }
      if (tried == next[node].size()) {
        order.push_back(node);
        stack.pop_back();
      } else if (const uint32_t to = next[node][tried++]; !seen[to]) {
        seen[to] = true;
        stack.emplace_back(to, 0);
      }
    }
    return {order.rbegin(), order.rend()};
  }

  // A node of one path is on every path, unless a detour from an earlier node rejoins beyond it.
  [[nodiscard]] std::vector<bool> on_every_path(const std::vector<uint32_t>& path) const {
    std::vector<uint32_t> position(next.size());
    for (uint32_t i = 0; i < path.size(); ++i) position[path[i]] = i;
    std::vector<bool> result(next.size());
    std::vector<bool> seen(next.size());
    uint32_t farthest = 0;
    for (uint32_t i = 0; i < path.size(); ++i) {
      result[path[i]] = farthest == i;
      for (std::vector<uint32_t> pending = next[path[i]]; !pending.empty();) {
        const uint32_t node = pending.back();
        pending.pop_back();
        farthest = std::max(farthest, position[node]);
        if (position[node] == 0 && !seen[node])
          pending.insert(pending.end(), next[node].begin(), next[node].end());
        seen[node] = true;
      }
    }
    return result;
  }
};

}  // namespace

std::vector<BlockId> PathSearch::reachable(std::span<const BlockId> from) const {
  std::vector<BlockId> found;
  std::unordered_set<BlockId> seen;
  const auto visit = [&](BlockId block) {
    for (const BlockId to : next(block)) {
      if (seen.insert(to).second) found.push_back(to);
    }
  };
  std::ranges::for_each(from, visit);
  for (size_t done = 0; done < found.size() && found.size() < most_blocks;) {
    if (const BlockId block = found[done++]; !is_barrier(block)) visit(block);
  }
  return found;
}

PathSet PathSearch::between(std::span<const BlockId> from, std::span<const BlockId> to) const {
  const std::vector<BlockId> blocks = reachable(from);
  std::unordered_map<BlockId, uint32_t> numbers;
  for (const BlockId block : blocks) numbers.emplace(block, numbers.size() + 2);
  FlowNetwork net{std::vector<std::vector<uint32_t>>(blocks.size() + 2)};
  const auto connect = [&](uint32_t node, BlockId block) {
    for (const BlockId target : next(block)) {
      if (const auto known = numbers.find(target); known != numbers.end())
        net.next[node].push_back(known->second);
    }
  };
  for (const BlockId block : to) {
    if (const auto known = numbers.find(block); known != numbers.end())
      net.next[known->second].push_back(FlowNetwork::kSink);
  }
  for (const BlockId block : from) connect(FlowNetwork::kSource, block);
  for (const BlockId block : blocks) {
    if (!is_barrier(block)) connect(numbers[block], block);
  }
  net.drop_dead_ends();

  std::vector<uint32_t> path;
  const std::vector<uint32_t> nodes = net.in_reverse_postorder(path);
  const std::vector<bool> is_forced = net.on_every_path(path);
  std::vector<uint32_t> order(net.next.size());
  for (uint32_t i = 0; i < nodes.size(); ++i) order[nodes[i]] = i;
  PathSet paths;
  auto loop_start = static_cast<uint32_t>(nodes.size());
  for (auto node = nodes.rbegin(); node != nodes.rend(); ++node) {
    for (const uint32_t target : net.next[*node]) loop_start = std::min(loop_start, order[target]);
    if (*node > FlowNetwork::kSink)
      paths.occurrences[blocks[*node - 2]] = {order[*node], is_forced[*node],
                                              loop_start <= order[*node]};
  }
  for (const BlockId block : from) {
    if (std::ranges::any_of(next(block),
                            [&](BlockId target) { return paths.occurrences.contains(target); }))
      paths.origins.push_back(block);
  }
  return paths;
}

}  // namespace ptmon::inference::paths
