#include "localizer/methods/invariants/reduction.h"

#include <algorithm>

namespace ptmon::localizer::invariants {
namespace {

using Form = Invariant::Form;

template <typename Same>
bool match(const std::optional<Invariant>& one, const std::optional<Invariant>& other,
           Same is_same) {
  if (!one || !other) return !one && !other;
  return std::tie(one->form, one->number, one->slope) ==
             std::tie(other->form, other->number, other->slope) &&
         std::equal(one->terms.begin(), one->terms.end(), other->terms.begin(), other->terms.end(),
                    is_same);
}

// What holds of x at the entry holds of orig(x) at the exit.
bool is_same_but_for_orig(const Term& one, const Term& other) { return one.name == other.name; }

bool is_same_field(const Term& one, const Term& other) {
  return one.is_orig == other.is_orig &&
         (one.field.empty() ? one.name == other.name : one.field == other.field);
}

template <typename Same>
bool has_same(const std::vector<Difference>& all, const Difference& one, Same is_same) {
  return std::ranges::any_of(all, [&](const Difference& other) {
    return match(one.before, other.before, is_same) && match(one.after, other.after, is_same);
  });
}

void drop_passing(FunctionDifferences& function) {
  const std::vector<Difference> entry = function.entry;
  // An exit keeps one that something new has replaced there, but the entry is still not its start.
  std::erase_if(function.entry, [&](const Difference& early) {
    return std::ranges::any_of(function.exit, [&](const Difference& late) {
      return match(early.before, late.before, is_same_but_for_orig) &&
             (early.before || match(early.after, late.after, is_same_but_for_orig));
    });
  });
  std::erase_if(function.exit, [&](const Difference& late) {
    return !late.is_caused && has_same(entry, late, is_same_but_for_orig);
  });
}

std::map<std::string, double> depths_in(const CallGraph& graph) {
  std::map<std::string, double> depths;
  std::vector<std::string> reached;
  for (const auto& [name, node] : graph.nodes) {
    if (node.is_root) depths[reached.emplace_back(name)] = 0;
  }
  for (size_t next = 0; next < reached.size(); ++next) {
    const double depth = depths[reached[next]] + 1;
    for (const std::string& callee : graph.nodes.at(reached[next]).callees) {
      if (depths.emplace(callee, depth).second) reached.push_back(callee);
    }
  }
  return depths;
}

class PositionSearch {
 public:
  PositionSearch(const Differences& differences, const CallGraph& graph)
      : differences_(differences), graph_(graph), depths_(depths_in(graph)) {}

  std::vector<Position> run() {
    std::vector<std::string> pending;
    for (const auto& [name, node] : graph_.nodes) {
      if (!node.is_root) continue;
      // Nothing comes before a thread's first function that could be blamed instead.
      if (flags_of(name) != Flags{}) record(name);
      pending.push_back(name);
    }
    std::set<std::string> visited(pending.begin(), pending.end());
    while (!pending.empty()) {
      const std::string caller = std::move(pending.back());
      pending.pop_back();
      for (const std::string& callee : graph_.nodes.at(caller).callees) {
        const auto [at_entry, at_exit] = flags_of(callee);
        if (at_entry) record(callee, caller);
        if (at_entry != at_exit) record(callee);
        if (!at_entry && visited.insert(callee).second) pending.push_back(callee);
      }
    }
    // Its first call may have broken what its later ones then find broken.
    for (const auto& [name, node] : graph_.nodes) {
      if (node.is_repeated && flags_of(name) == Flags{true, true}) record(name);
    }
    return std::move(positions_);
  }

 private:
  using Flags = std::pair<bool, bool>;

  [[nodiscard]] Flags flags_of(const std::string& function) const {
    const auto found = differences_.find(function);
    return found != differences_.end()
               ? Flags{!found->second.entry.empty(), !found->second.exit.empty()}
               : Flags{};
  }

  void record(const std::string& function, const std::string& caller = "") {
    if (!recorded_.emplace(function, caller).second) return;
    const std::string& other = caller.empty() ? function : caller;
    positions_.push_back({function, caller, (depths_[function] + depths_[other]) / 2,
                          (graph_.nodes.at(function).order + graph_.nodes.at(other).order) / 2});
  }

  const Differences& differences_;
  const CallGraph& graph_;
  std::map<std::string, double> depths_;
  std::set<std::pair<std::string, std::string>> recorded_;
  std::vector<Position> positions_;
};

}  // namespace

CallGraph call_graph_of(const std::vector<const CallTable*>& runs) {
  CallGraph graph;
  std::map<std::string, double> counts;
  for (const CallTable* run : runs) {
    std::vector<size_t> calls(run->functions.size());
    for (const ProbedCall& call : run->calls) {
      const std::string& name = run->functions[call.head.function].name;
      CallGraph::Node& node = graph.nodes[name];
      node.order += call.head.order;
      ++counts[name];
      node.is_repeated |= ++calls[call.head.function] > 1;
      node.is_root |= call.head.caller == format::CallValues::kNoCaller;
      if (call.head.caller != format::CallValues::kNoCaller)
        graph.nodes[run->functions[call.head.caller].name].callees.insert(name);
    }
  }
  for (const auto& [name, count] : counts) graph.nodes[name].order /= count;
  return graph;
}

std::vector<Difference> pair_up(const std::vector<Invariant>& lost, std::vector<Invariant> gained) {
  const auto were_equal = [&](const Term& one, const Term& other) {
    return one == other || std::ranges::any_of(lost, [&](const Invariant& each) {
             return each.form == Form::kOrdering && each.number == kEqual &&
                    std::is_permutation(each.terms.begin(), each.terms.end(),
                                        std::array{one, other}.begin());
           });
  };
  std::vector<Difference> differences;
  for (const Invariant& old : lost) {
    differences.push_back({old, {}, differences.size()});
    const auto heir = std::ranges::find_if(gained, [&](const Invariant& each) {
      return each.form == old.form &&
             std::equal(old.terms.begin(), old.terms.end(), each.terms.begin(), were_equal);
    });
    if (heir == gained.end()) continue;
    differences.back().after = *heir;
    gained.erase(heir);
  }
  for (Invariant& fresh : gained) differences.push_back({{}, std::move(fresh)});
  return differences;
}

void reduce(Differences& differences, const CallGraph& graph) {
  for (auto& [name, function] : differences) drop_passing(function);
  const Differences own = differences;
  for (const auto& [name, node] : graph.nodes) {
    if (!own.contains(name)) continue;
    for (const std::string& callee : node.callees) {
      if (callee == name || !own.contains(callee)) continue;
      std::erase_if(differences[name].exit, [&](const Difference& each) {
        return !each.is_caused && has_same(own.at(callee).exit, each, is_same_field);
      });
    }
  }
}

std::vector<Position> suspicious_positions(const Differences& differences, const CallGraph& graph) {
  std::vector<Position> positions = PositionSearch(differences, graph).run();
  std::ranges::stable_sort(
      positions, [](const Position& a, const Position& b) { return rate_of(a) > rate_of(b); });
  return positions;
}

}  // namespace ptmon::localizer::invariants
