#include "localizer/methods/patterns/macros.h"

#include <tsl/robin_map.h>

#include <algorithm>
#include <boost/pending/disjoint_sets.hpp>
#include <numeric>
#include <utility>

#include "common/mix_bits.h"

namespace ptmon::localizer::patterns {
namespace {

using Piece = std::span<const Symbol>;

// A set of macros, as the automaton of Aho and Corasick. It finds all of them inside each other in
// one pass, where comparing them in turn would take the square of their number.
class Dictionary {
 public:
  MacroId add(Piece piece) {
    uint32_t node = 0;
    for (const Symbol symbol : piece) {
      const auto [edge, is_new] =
          edges_.try_emplace(key(node, symbol), static_cast<uint32_t>(nodes_.size()));
      if (is_new) nodes_.push_back({node, symbol, nodes_[node].depth + 1});
      node = edge->second;
    }
    if (nodes_[node].macro == kNone) {
      nodes_[node].macro = static_cast<MacroId>(pieces_.size());
      pieces_.push_back(piece);
    }
    return nodes_[node].macro;
  }

  [[nodiscard]] const std::vector<Piece>& pieces() const { return pieces_; }

  // After the last `add`, and before the first `split`.
  void link() {
    std::vector<uint32_t> order(nodes_.size() - 1);
    std::iota(order.begin(), order.end(), 1);
    std::ranges::stable_sort(
        order, [&](uint32_t a, uint32_t b) { return nodes_[a].depth < nodes_[b].depth; });
    for (const uint32_t index : order) {
      Node& node = nodes_[index];
      node.fallback = node.parent == 0 ? 0 : follow(nodes_[node.parent].fallback, node.symbol);
      const uint32_t inner = nodes_[node.fallback].shortest;
      node.shortest = inner != 0 || node.macro == kNone ? inner : node.depth;
    }
  }

  // The piece alone, if no other macro is inside it.
  [[nodiscard]] std::vector<Piece> split(Piece piece) const {
    std::vector<Piece> parts;
    size_t begin = 0;
    uint32_t node = 0;
    for (size_t end = 1; end <= piece.size(); ++end) {
      node = follow(node, piece[end - 1]);
      const size_t length = nodes_[node].shortest;
      if (length == 0) continue;
      if (end - length > begin) parts.push_back(piece.subspan(begin, end - length - begin));
      parts.push_back(piece.subspan(end - length, length));
      begin = end;
      node = 0;
    }
    if (begin < piece.size()) parts.push_back(piece.subspan(begin));
    return parts;
  }

 private:
  static constexpr MacroId kNone = UINT32_MAX;

  struct Node {
    uint32_t parent = 0;
    Symbol symbol = 0;
    uint32_t depth = 0;
    uint32_t fallback = 0;
    uint32_t shortest = 0;  // the length of the shortest macro that ends here
    MacroId macro = kNone;
  };

  static uint64_t key(uint32_t node, Symbol symbol) { return uint64_t{symbol} << 32 | node; }

  [[nodiscard]] uint32_t follow(uint32_t node, Symbol symbol) const {
    for (;; node = nodes_[node].fallback) {
      if (const auto edge = edges_.find(key(node, symbol)); edge != edges_.end())
        return edge->second;
      if (node == 0) return 0;
    }
  }

  std::vector<Node> nodes_{1};
  tsl::robin_map<uint64_t, uint32_t, MixBits> edges_;
  std::vector<Piece> pieces_;
};

// False at the fixed point.
bool refine(Dictionary& dictionary, std::vector<std::vector<MacroId>>& traces) {
  dictionary.link();
  Dictionary finer;
  std::vector<std::vector<MacroId>> parts;
  bool has_split = false;
  for (const Piece piece : dictionary.pieces()) {
    parts.emplace_back();
    for (const Piece part : dictionary.split(piece)) parts.back().push_back(finer.add(part));
    has_split |= parts.back().size() > 1;
  }
  if (!has_split) return false;
  for (std::vector<MacroId>& trace : traces) {
    for (const MacroId macro : std::exchange(trace, {}))
      trace.insert(trace.end(), parts[macro].begin(), parts[macro].end());
  }
  dictionary = std::move(finer);
  return true;
}

std::vector<Symbol> classes_of(const std::vector<Sequence>& macros) {
  boost::disjoint_sets_with_storage<> classes(macros.size());
  std::unordered_map<Symbol, size_t> first_with;
  for (size_t macro = 0; macro < macros.size(); ++macro) {
    for (const Symbol event : macros[macro])
      classes.union_set(first_with.try_emplace(event, macro).first->second, macro);
  }
  std::vector<Symbol> abstraction;
  for (size_t macro = 0; macro < macros.size(); ++macro)
    abstraction.push_back(static_cast<Symbol>(classes.find_set(macro)));
  return abstraction;
}

void find_common_ends(MacroTraces& result) {
  const auto& traces = result.traces;
  const auto all_share = [&](auto macro_in) {
    return std::ranges::all_of(traces, [&](const std::vector<MacroId>& trace) {
      return trace.size() > result.common_prefix + result.common_suffix &&
             macro_in(trace) == macro_in(traces[0]);
    });
  };
  if (traces.empty()) return;
  while (all_share([&](const auto& trace) { return trace[result.common_prefix]; }))
    ++result.common_prefix;
  while (
      all_share([&](const auto& trace) { return trace[trace.size() - 1 - result.common_suffix]; }))
    ++result.common_suffix;
}

}  // namespace

Sequence MacroTraces::abstract(std::span<const MacroId> trace) const {
  Sequence sequence;
  sequence.reserve(trace.size());
  for (const MacroId macro : trace) sequence.push_back(abstraction[macro]);
  return sequence;
}

MacroTraces derive_macros(const std::vector<ThreadedTrace>& traces) {
  MacroTraces result;
  Dictionary dictionary;
  for (const auto& [events, threads] : traces) {
    std::vector<MacroId>& trace = result.traces.emplace_back();
    for (size_t begin = 0, end = 1; end <= events.size(); ++end) {
      if (end < events.size() && threads[end] == threads[begin]) continue;
      trace.push_back(dictionary.add(Piece(events).subspan(begin, end - begin)));
      begin = end;
    }
  }
  while (refine(dictionary, result.traces)) {
  }
  for (const Piece piece : dictionary.pieces())
    result.macros.emplace_back(piece.begin(), piece.end());
  result.abstraction = classes_of(result.macros);
  find_common_ends(result);
  return result;
}

}  // namespace ptmon::localizer::patterns
