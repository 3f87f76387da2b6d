#include "lab/predict/pairs.h"

#include <algorithm>
#include <map>
#include <set>

namespace ptmon::lab {
namespace {

constexpr size_t kThreadsAtEachEnd = 2;
constexpr unsigned kPairsOfAVariable = 4;
constexpr unsigned kPairsOfTwoSites = 8;
// How many variables are tried among those that the same sites use, such as an array's elements.
constexpr unsigned kVariablesOfAKind = 16;
// Bounds the time that one trace of a large program takes.
constexpr size_t kMostSitePairs = 1'000'000;

// One site can be both a read and a write, such as an increment that is not atomic.
using Role = std::pair<SiteKey, Action>;

struct SiteUses {
  Role role;
  bool changes = false;
  std::vector<uint32_t> instances;
};

// The variables with the fewest sites come first, since they cost least.
std::vector<uint32_t> choose_variables(const Trace& trace) {
  const std::vector<uint32_t>& contested = trace.variables().contested();
  std::map<std::set<SiteKey>, unsigned> kinds;
  std::multimap<size_t, uint32_t> by_sites;
  for (size_t nth = 0; nth < contested.size(); ++nth) {
    // From both ends, so that the last element of an array has its chance beside the first.
    const uint32_t variable = contested[nth % 2 == 0 ? nth / 2 : contested.size() - 1 - nth / 2];
    std::set<SiteKey> sites;
    for (const uint32_t use : trace.variables().uses(variable)) sites.insert(trace[use].site);
    if (++kinds[sites] <= kVariablesOfAKind) by_sites.emplace(sites.size(), variable);
  }
  std::vector<uint32_t> chosen;
  chosen.reserve(by_sites.size());
  for (const auto& [sites, variable] : by_sites) chosen.push_back(variable);
  return chosen;
}

std::vector<SiteUses> sample_by_site(const Trace& trace, std::span<const uint32_t> uses) {
  struct Ends {
    uint32_t first;
    uint32_t last;
  };
  std::map<std::pair<Role, uint32_t>, Ends> ends;
  for (const uint32_t use : uses) {
    if (!is_step(trace[use])) continue;
    const Role role{trace[use].site, trace[use].action};
    ends.try_emplace({role, trace[use].thread}, Ends{use, use}).first->second.last = use;
  }
  std::vector<SiteUses> sites;
  for (auto next = ends.begin(); next != ends.end();) {
    SiteUses& site = sites.emplace_back();
    site.role = next->first.first;
    std::vector<Ends> threads;
    for (; next != ends.end() && next->first.first == site.role; ++next)
      threads.push_back(next->second);
    std::ranges::sort(threads, {}, &Ends::first);
    if (threads.size() > 2 * kThreadsAtEachEnd)
      threads.erase(threads.begin() + kThreadsAtEachEnd, threads.end() - kThreadsAtEachEnd);
    for (const auto [first, last] : threads) {
      site.instances.push_back(first);
      if (last != first) site.instances.push_back(last);
      site.changes |= changes_memory(trace[first]) || changes_memory(trace[last]);
    }
  }
  return sites;
}

// Reversals come first, the nearest at the front, since they disturb the rest of the run least.
std::vector<Pair> possible_pairs(const Trace& trace, const Ordering& ordering,
                                 const SiteUses& firsts, const SiteUses& thens) {
  std::vector<Pair> pairs;
  for (const uint32_t first : firsts.instances) {
    for (const uint32_t then : thens.instances) {
      if (trace.variables().conflict(first, then) && ordering.are_concurrent(first, then))
        pairs.push_back({first, then});
    }
  }
  const auto rank = [](const Pair& pair) {
    return std::tuple(!pair.is_reversal(),
                      std::max(pair.first, pair.then) - std::min(pair.first, pair.then),
                      pair.first);
  };
  std::ranges::sort(pairs, {}, rank);
  return pairs;
}

}  // namespace

void offer_pairs(const Trace& trace, const Ordering& ordering,
                 const std::function<bool(const Pair&)>& take) {
  std::map<std::pair<Role, Role>, unsigned> taken;
  size_t visits = 0;
  for (const uint32_t variable : choose_variables(trace)) {
    const auto uses = trace.variables().uses(variable);
    const std::vector<SiteUses> sites = sample_by_site(trace, uses);
    visits += sites.size() * sites.size();
    if (visits > kMostSitePairs) return;
    for (const SiteUses& firsts : sites) {
      for (const SiteUses& thens : sites) {
        if (!firsts.changes && !thens.changes) continue;
        unsigned& count = taken[{firsts.role, thens.role}];
        const unsigned most = std::min(count + kPairsOfAVariable, kPairsOfTwoSites);
        if (count == most) continue;
        for (Pair& pair : possible_pairs(trace, ordering, firsts, thens)) {
          pair.uses = uses;
          if (count < most && take(pair)) ++count;
        }
      }
    }
  }
}

}  // namespace ptmon::lab
