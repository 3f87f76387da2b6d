#include "localizer/inference/paths/span.h"

#include <unordered_set>

namespace ptmon::inference::paths {
namespace {

// The reachable pieces by their numbers from 2 on, between one source and one sink.
struct Net {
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

  // Also gives one way from the source to the sink.
  std::vector<uint32_t> in_reverse_postorder(std::vector<uint32_t>& way) const {
    std::vector<uint32_t> order;
    std::vector<bool> seen(next.size());
    std::vector<std::pair<uint32_t, size_t>> stack{{kSource, 0}};
    while (!stack.empty()) {
      auto& [node, tried] = stack.back();
      if (node == kSink) {
        for (const auto& entry : stack) way.push_back(entry.first);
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

  // A node of one way is on all, unless a detour from an earlier node joins that way beyond it.
  [[nodiscard]] std::vector<bool> on_every_way(const std::vector<uint32_t>& way) const {
    std::vector<uint32_t> position(next.size());
    for (uint32_t i = 0; i < way.size(); ++i) position[way[i]] = i;
    std::vector<bool> result(next.size());
    std::vector<bool> seen(next.size());
    uint32_t farthest = 0;
    for (uint32_t i = 0; i < way.size(); ++i) {
      result[way[i]] = farthest == i;
      for (std::vector<uint32_t> pending = next[way[i]]; !pending.empty();) {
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

std::vector<PieceId> Ways::reachable(std::span<const PieceId> from) const {
  std::vector<PieceId> found;
  std::unordered_set<PieceId> seen;
  const auto visit = [&](PieceId piece) {
    for (const PieceId to : next(piece)) {
      if (seen.insert(to).second) found.push_back(to);
    }
  };
  std::for_each(from.begin(), from.end(), visit);
  for (size_t done = 0; done < found.size() && found.size() < most_pieces;) {
    if (const PieceId piece = found[done++]; !is_barrier(piece)) visit(piece);
  }
  return found;
}

Span Ways::between(std::span<const PieceId> from, std::span<const PieceId> to) const {
  const std::vector<PieceId> pieces = reachable(from);
  std::unordered_map<PieceId, uint32_t> numbers;
  for (const PieceId piece : pieces) numbers.emplace(piece, numbers.size() + 2);
  Net net{std::vector<std::vector<uint32_t>>(pieces.size() + 2)};
  const auto connect = [&](uint32_t node, PieceId piece) {
    for (const PieceId target : next(piece)) {
      if (const auto known = numbers.find(target); known != numbers.end())
        net.next[node].push_back(known->second);
    }
  };
  for (const PieceId piece : to) {
    if (const auto known = numbers.find(piece); known != numbers.end())
      net.next[known->second].push_back(Net::kSink);
  }
  for (const PieceId piece : from) connect(Net::kSource, piece);
  for (const PieceId piece : pieces) {
    if (!is_barrier(piece)) connect(numbers[piece], piece);
  }
  net.drop_dead_ends();

  std::vector<uint32_t> way;
  const std::vector<uint32_t> nodes = net.in_reverse_postorder(way);
  const std::vector<bool> is_forced = net.on_every_way(way);
  std::vector<uint32_t> order(net.next.size());
  for (uint32_t i = 0; i < nodes.size(); ++i) order[nodes[i]] = i;
  Span span;
  auto loop_start = static_cast<uint32_t>(nodes.size());
  for (auto node = nodes.rbegin(); node != nodes.rend(); ++node) {
    for (const uint32_t target : net.next[*node]) loop_start = std::min(loop_start, order[target]);
    if (*node > Net::kSink)
      span.places[pieces[*node - 2]] = {order[*node], is_forced[*node], loop_start <= order[*node]};
  }
  for (const PieceId piece : from) {
    const std::span<const PieceId> targets = next(piece);
    if (std::any_of(targets.begin(), targets.end(),
                    [&](PieceId target) { return span.places.contains(target); }))
      span.origins.push_back(piece);
  }
  return span;
}

}  // namespace ptmon::inference::paths
