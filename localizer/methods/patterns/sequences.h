// Closed sequential patterns, grown one symbol at a time as PrefixSpan does.
#pragma once

#include <cstddef>
#include <cstdint>
#include <map>
#include <set>
#include <unordered_map>
#include <vector>

namespace ptmon::localizer::patterns {

using Symbol = uint32_t;
using Sequence = std::vector<Symbol>;

// How many sequences have each pattern as a subsequence.
using Supports = std::map<Sequence, size_t>;

class Miner {
 public:
  explicit Miner(const std::vector<Sequence>& dataset);

  // Those that no longer pattern has the same support as. Traces that are much alike share a number
  // of patterns that grows with the fourth power of their length, so `wanted` can confine the
  // search to its members and their beginnings.
  [[nodiscard]] Supports closed(size_t least_support, size_t most_length,
                                const std::set<Sequence>* wanted = nullptr) const;

 private:
  // What is left of a sequence after the earliest instance of a pattern.
  struct Suffix {
    uint32_t sequence;
    uint32_t begin;
  };
  struct Search;

  void extend(Search& search, const std::vector<Suffix>& projection) const;

  std::set<Symbol> alphabet_;
  std::vector<std::unordered_map<Symbol, std::vector<uint32_t>>> positions_;  // by sequence
};

// The patterns that closed ones stand for: all their subsequences.
std::set<Sequence> encompassed_by(const Supports& closed);

}  // namespace ptmon::localizer::patterns
