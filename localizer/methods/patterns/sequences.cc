#include "localizer/methods/patterns/sequences.h"

#include <algorithm>

namespace ptmon::localizer::patterns {
namespace {

Sequence without(Sequence pattern, size_t position) {
  pattern.erase(pattern.begin() + static_cast<ptrdiff_t>(position));
  return pattern;
}

std::vector<Symbol> continuations(const std::set<Sequence>& wanted, const Sequence& prefix) {
  std::vector<Symbol> symbols;
  for (auto next = wanted.upper_bound(prefix);
       next != wanted.end() && next->size() > prefix.size() &&
       std::equal(prefix.begin(), prefix.end(), next->begin());
       ++next) {
    const Symbol symbol = (*next)[prefix.size()];
    if (symbols.empty() || symbols.back() != symbol) symbols.push_back(symbol);
  }
  return symbols;
}

}  // namespace

struct Miner::Search {
  size_t least_support;
  size_t most_length;
  const std::set<Sequence>* wanted;
  Sequence pattern = {};
  Supports frequent = {};
};

Miner::Miner(const std::vector<Sequence>& dataset) : positions_(dataset.size()) {
  for (size_t index = 0; index < dataset.size(); ++index) {
    for (uint32_t position = 0; position < dataset[index].size(); ++position)
      positions_[index][dataset[index][position]].push_back(position);
    for (const auto& [symbol, places] : positions_[index]) alphabet_.insert(symbol);
  }
}

void Miner::extend(Search& search, const std::vector<Suffix>& projection) const {
  if (search.pattern.size() == search.most_length) return;
  for (const Symbol symbol : search.wanted != nullptr
                                 ? continuations(*search.wanted, search.pattern)
                                 : std::vector(alphabet_.begin(), alphabet_.end())) {
    std::vector<Suffix> rest;
    for (const auto& [sequence, begin] : projection) {
      const auto found = positions_[sequence].find(symbol);
      if (found == positions_[sequence].end()) continue;
      const auto next = std::lower_bound(found->second.begin(), found->second.end(), begin);
      if (next != found->second.end()) rest.push_back({sequence, *next + 1});
    }
    if (rest.empty() || rest.size() < search.least_support) continue;
    search.pattern.push_back(symbol);
    search.frequent.emplace_hint(search.frequent.end(), search.pattern, rest.size());
    extend(search, rest);
    search.pattern.pop_back();
  }
}

Supports Miner::closed(size_t least_support, size_t most_length,
                       const std::set<Sequence>* wanted) const {
  Search search{least_support, most_length, wanted};
  std::vector<Suffix> whole;
  for (uint32_t sequence = 0; sequence < positions_.size(); ++sequence)
    whole.push_back({sequence, 0});
  extend(search, whole);
  Supports closed = search.frequent;
  for (const auto& [pattern, support] : search.frequent) {
    for (size_t position = 0; position < pattern.size(); ++position) {
      const auto shorter = closed.find(without(pattern, position));
      if (shorter != closed.end() && shorter->second == support) closed.erase(shorter);
    }
  }
  return closed;
}

std::set<Sequence> encompassed_by(const Supports& closed) {
  std::set<Sequence> all;
  std::vector<Sequence> pending;
  for (const auto& [pattern, support] : closed) pending.push_back(pattern);
  while (!pending.empty()) {
    const auto [added, is_new] = all.insert(std::move(pending.back()));
    pending.pop_back();
    for (size_t position = 0; is_new && added->size() > 1 && position < added->size(); ++position)
      pending.push_back(without(*added, position));
  }
  return all;
}

}  // namespace ptmon::localizer::patterns
