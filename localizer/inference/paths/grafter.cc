#include "localizer/inference/paths/grafter.h"

#include <numeric>

#include "localizer/inference/paths/thread_view.h"

namespace ptmon::inference::paths {
namespace {

constexpr size_t kMostCallersSearched = 200;
constexpr size_t kMostGuesses = 4;

}  // namespace

Grafter::Grafter(FlowGraph& graph, const decoder::Snapshot& snapshot, Budget& budget)
    : graph_(graph), snapshot_(snapshot), budget_(budget) {
  for (const auto& [number, thread] : snapshot.dump().threads)
    routines_.insert(routine_of(snapshot, thread.head));
}

std::vector<Grafter::Ancestor> Grafter::ancestors_of(const x86::Point& wanted) {
  std::vector<Ancestor> all{{wanted, 0}};
  std::set<const x86::Function*> seen{wanted.function};
  for (size_t i = 0;
       i < all.size() && all.size() < kMostCallersSearched && budget_.decoded.left() > 0; ++i) {
    // Finding a call means decoding the function around it.
    constexpr size_t kUsualFunction = 200;
    if (budget_.searched_functions.insert(all[i].call.function).second)
      budget_.decoded.spend(all[i].call.function->callers().size() * kUsualFunction);
    const x86::Point inner = all[i].call;
    for (const x86::Instruction& call : inner.function->callers().first(
             std::min(inner.function->callers().size(), kMostCallersSearched))) {
      const auto point = snapshot_.point_at(inner.module.bias + call.address);
      if (point) budget_.pay_for_decoding(*point->function);
      if (point && seen.insert(point->function).second) all.push_back({*point, i});
    }
  }
  return all;
}

Grafter::Pieces Grafter::calls_through_pointers(const Pieces& among) const {
  Pieces calls;
  for (const PieceId id : among) {
    const Piece& piece = graph_[id];
    if (piece.is_opaque && piece.activation != nullptr && calls.size() < kMostGuesses &&
        (!piece.import.empty() || piece.activation->function().instruction(piece.last).target == 0))
      calls.push_back(id);
  }
  return calls;
}

bool Grafter::is_run_by_loader(const x86::Point& point) {
  const auto [known, is_new] = run_by_loader_.try_emplace(&*point.module.image);
  if (is_new) known->second = point.module.image->routines_run_by_loader();
  return std::ranges::count(known->second, point.function->entry()) > 0;
}

bool Grafter::graft_on(const Pieces& hosts, const std::vector<Ancestor>& ancestors,
                       bool may_be_called_directly) {
  size_t grafted = 0;
  for (const Ancestor& ancestor : ancestors) {
    const x86::Function& function = *ancestor.call.function;
    if (hosts.empty() || budget_.decoded.left() == 0 ||
        function.callers().empty() == may_be_called_directly ||
        routines_.contains(ancestor.call.module.bias + function.entry()) ||
        ++grafted > (may_be_called_directly ? 1 : kMostGuesses))
      continue;
    for (const PieceId host : hosts) {
      // No call of the program's own leads to the constructor of a global.
      const x86::Activation* caller = graph_[host].activation;
      if (caller == nullptr || !is_run_by_loader(ancestor.call))
        graph_.descend(host, ancestor.call);
    }
  }
  return grafted > 0;
}

// The nearest caller that the graph has gives the stack.
Grafter::Pieces Grafter::descend_to(const std::vector<Ancestor>& ancestors) {
  const x86::Point& wanted = ancestors[0].call;
  Pieces found;
  for (size_t outer = 0; outer < ancestors.size() && found.empty(); ++outer) {
    for (x86::Activation* activation : graph_.activations_of(*ancestors[outer].call.function)) {
      for (size_t i = outer; i != 0 && activation != nullptr; i = ancestors[i].callee)
        activation = graph_.descend(graph_.piece_at(*activation, ancestors[i].call.index));
      if (activation != nullptr && &activation->function() == wanted.function)
        found.push_back(graph_.piece_at(*activation, wanted.index));
    }
  }
  return found;
}

bool Grafter::graft(const Pieces& from, const Pieces& near, const x86::Point& wanted,
                    bool may_be_called_directly) {
  Pieces hosts = calls_through_pointers(near);
  const std::vector<Ancestor> ancestors = ancestors_of(wanted);
  // The runtime calls constructors and destructors, and nothing that the thread has been in.
  const bool is_new =
      std::all_of(ancestors.begin(), ancestors.end(), [&](const Ancestor& ancestor) {
        return graph_.activations_of(*ancestor.call.function).empty();
      });
  for (const PieceId runtime : {FlowGraph::kStart, FlowGraph::kEnd}) {
    const bool is_near =
        std::find(near.begin(), near.end(), runtime) != near.end() || from[0] == runtime;
    if (hosts.empty() && is_near && is_new && !may_be_called_directly) hosts = {runtime};
  }
  return graft_on(hosts, ancestors, may_be_called_directly);
}

Grafter::Pieces Grafter::find_anywhere(const x86::Point& wanted) {
  const std::vector<Ancestor> ancestors = ancestors_of(wanted);
  if (Pieces found = descend_to(ancestors); !found.empty()) return found;
  Pieces all(graph_.size());
  std::iota(all.begin(), all.end(), 0);
  const Pieces hosts = calls_through_pointers(all);
  if (!graft_on(hosts, ancestors, false))
    graft_on(hosts.empty() ? Pieces{FlowGraph::kEnd} : hosts, ancestors,
             !wanted.function->callers().empty());
  return descend_to(ancestors);
}

}  // namespace ptmon::inference::paths
