#include "localizer/inference/paths/indirect_calls.h"

#include <numeric>

#include "localizer/inference/paths/thread_view.h"

namespace ptmon::inference::paths {
namespace {

constexpr size_t kMostCallersSearched = 200;
constexpr size_t kMostGuesses = 4;

}  // namespace

IndirectCallResolver::IndirectCallResolver(FlowGraph& graph, const decoder::Snapshot& snapshot,
                                           Budget& budget)
    : graph_(graph), snapshot_(snapshot), budget_(budget) {
  for (const auto& [number, thread] : snapshot.dump().threads)
    routines_.insert(routine_of(snapshot, thread.head));
}

std::vector<IndirectCallResolver::Ancestor> IndirectCallResolver::ancestors_of(
    const x86::Point& wanted) {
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

IndirectCallResolver::BlockIds IndirectCallResolver::calls_through_pointers(
    const BlockIds& among) const {
  BlockIds calls;
  for (const BlockId id : among) {
    const BasicBlock& block = graph_[id];
    if (block.is_opaque && block.activation != nullptr && calls.size() < kMostGuesses &&
        (!block.import.empty() || block.activation->function().instruction(block.last).target == 0))
      calls.push_back(id);
  }
  return calls;
}

bool IndirectCallResolver::is_run_by_loader(const x86::Point& point) {
  const auto [known, is_new] = run_by_loader_.try_emplace(&*point.module.image);
  if (is_new) known->second = point.module.image->routines_run_by_loader();
  return std::ranges::count(known->second, point.function->entry()) > 0;
}

bool IndirectCallResolver::link_to(const BlockIds& call_sites,
                                   const std::vector<Ancestor>& ancestors,
                                   bool may_be_called_directly) {
  size_t linked = 0;
  for (const Ancestor& ancestor : ancestors) {
    const x86::Function& function = *ancestor.call.function;
    if (call_sites.empty() || budget_.decoded.left() == 0 ||
        function.callers().empty() == may_be_called_directly ||
        routines_.contains(ancestor.call.module.bias + function.entry()) ||
        ++linked > (may_be_called_directly ? 1 : kMostGuesses))
      continue;
    for (const BlockId call_site : call_sites) {
      // Only the loader calls the constructor of a global, never a pointer of the program's.
      const x86::Activation* caller = graph_[call_site].activation;
      if (caller == nullptr || !is_run_by_loader(ancestor.call))
        graph_.descend(call_site, ancestor.call);
    }
  }
  return linked > 0;
}

// Finds the nearest ancestor that the graph has, and follows the direct calls down from it.
IndirectCallResolver::BlockIds IndirectCallResolver::descend_to(
    const std::vector<Ancestor>& ancestors) {
  const x86::Point& wanted = ancestors[0].call;
  BlockIds found;
  for (size_t outer = 0; outer < ancestors.size() && found.empty(); ++outer) {
    for (x86::Activation* activation : graph_.activations_of(*ancestors[outer].call.function)) {
      for (size_t i = outer; i != 0 && activation != nullptr; i = ancestors[i].callee)
        activation = graph_.descend(graph_.block_at(*activation, ancestors[i].call.index));
      if (activation != nullptr && &activation->function() == wanted.function)
        found.push_back(graph_.block_at(*activation, wanted.index));
    }
  }
  return found;
}

bool IndirectCallResolver::resolve(const BlockIds& from, const BlockIds& near,
                                   const x86::Point& wanted, bool may_be_called_directly) {
  BlockIds call_sites = calls_through_pointers(near);
  const std::vector<Ancestor> ancestors = ancestors_of(wanted);
  // Before main and after it, the runtime calls constructors and atexit handlers. It does not call
  // a function that the thread has been in already.
  const bool is_new = std::ranges::all_of(ancestors, [&](const Ancestor& ancestor) {
    return graph_.activations_of(*ancestor.call.function).empty();
  });
  for (const BlockId runtime : {FlowGraph::kStart, FlowGraph::kEnd}) {
    const bool is_near = std::ranges::count(near, runtime) > 0 || from[0] == runtime;
    if (call_sites.empty() && is_near && is_new && !may_be_called_directly) call_sites = {runtime};
  }
  return link_to(call_sites, ancestors, may_be_called_directly);
}

IndirectCallResolver::BlockIds IndirectCallResolver::find_anywhere(const x86::Point& wanted) {
  const std::vector<Ancestor> ancestors = ancestors_of(wanted);
  if (BlockIds found = descend_to(ancestors); !found.empty()) return found;
  BlockIds all(graph_.size());
  std::iota(all.begin(), all.end(), 0);
  const BlockIds call_sites = calls_through_pointers(all);
  if (!link_to(call_sites, ancestors, false))
    link_to(call_sites.empty() ? BlockIds{FlowGraph::kEnd} : call_sites, ancestors,
            !wanted.function->callers().empty());
  return descend_to(ancestors);
}

}  // namespace ptmon::inference::paths
