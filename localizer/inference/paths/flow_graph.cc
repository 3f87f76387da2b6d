#include "localizer/inference/paths/flow_graph.h"

#include <algorithm>
#include <utility>

namespace ptmon::inference::paths {

using x86::Activation;
using x86::Function;

namespace {

// Unoptimized, libstdc++ locks by `if (__gthread_active_p()) pthread_mutex_lock(m);`, and the test
// is always true. Returns the second call, so that no path goes round it.
std::optional<Index> call_made_if_threaded(const x86::Point& point) {
  constexpr Index kLongestWrapper = 20;
  constexpr uint64_t kLongestAnswer = 32;
  std::vector<Index> calls;
  for (Index index = 0; point.function->size() <= kLongestWrapper && index < point.function->size();
       ++index) {
    if (point.function->calls(index)) calls.push_back(index);
  }
  if (calls.size() != 2 || kind_of(point.at(calls[1]).import()) == 0 ||
      !point.at(calls[0]).import().empty())
    return std::nullopt;
  const auto asked =
      point.module.image->code_range_at(point.function->instruction(calls[0]).target);
  if (!asked || asked->end - asked->begin > kLongestAnswer) return std::nullopt;
  const Function* answer = point.module.image->function_containing(asked->begin);
  const x86::Value result =
      answer != nullptr ? answer->values().before(answer->size() - 1, format::kRax) : x86::Value();
  return result == x86::Value{x86::ValueGraph::kZero, 1} ? std::optional(calls[1]) : std::nullopt;
}

}  // namespace

FlowGraph::FlowGraph(x86::Activations& activations, Budget& budget)
    : activations_(activations), budget_(budget) {
  blocks_[add_junction()].is_opaque = true;
  blocks_[add_junction()].is_opaque = true;
  link(kStart, kEnd);
}

BlockId FlowGraph::add_junction() {
  blocks_.push_back({.is_expanded = true});
  return static_cast<BlockId>(blocks_.size() - 1);
}

void FlowGraph::link(BlockId from, BlockId to) {
  std::vector<BlockId>& next = blocks_[from].next;
  if (std::ranges::find(next, to) == next.end()) next.push_back(to);
}

BlockId FlowGraph::block_at(Activation& activation, Index index) {
  const Function& function = activation.function();
  const Function::Block& whole = function.blocks()[function.block_of(index)];
  const auto is_call = [&](Index at) { return function.instruction(at).flow == x86::Flow::kCall; };
  Index first = index;
  while (first > whole.first && !is_call(first - 1)) --first;
  CalleeCopy& copy = copies_.at(&activation);
  const auto [entry, is_new] = copy.blocks.try_emplace(first, static_cast<BlockId>(blocks_.size()));
  if (!is_new) return entry->second;

  Index last = index;
  while (last < whole.last && !is_call(last)) ++last;
  BasicBlock block{
      .activation = &activation, .first = first, .last = last, .calls = function.calls(last)};
  if (block.calls) {
    block.import = activation.point.at(last).import();
    block.return_address = is_call(last)
                               ? activation.point.module.bias + function.instruction(last).end()
                               : blocks_[copy.caller].return_address;
    const bool is_sure =
        block.return_address != 0 && function.instruction(last).flow != x86::Flow::kBranch;
    block.kind = is_sure ? kind_of(block.import) : 0;
  }
  budget_.blocks.spend();
  blocks_.push_back(block);
  return entry->second;
}

BlockId FlowGraph::entry_of(Activation& activation) {
  return block_at(activation,
                  activation.function().index_at(activation.function().entry()).value_or(0));
}

// Links `from` to whatever follows the call. The runtime may call one constructor after another, so
// a return to the runtime leads back to the same junction.
void FlowGraph::link_return(BlockId from, BlockId call) {
  const BasicBlock& block = blocks_[call];
  if (block.activation == nullptr) return link(from, call);
  const Function& function = block.activation->function();
  const Function::Block& whole = function.blocks()[function.block_of(block.last)];
  if (function.is_tail_call(block.last)) return link(from, copies_.at(block.activation).exit);
  if (block.last < whole.last) return link(from, block_at(*block.activation, block.last + 1));
  for (const Function::BlockId next : whole.successors)
    link(from, block_at(*block.activation, function.blocks()[next].first));
}

void FlowGraph::enter(BlockId caller, Activation& callee) {
  link(caller, entry_of(callee));
  link_return(copies_.at(&callee).exit, caller);
  callees_[{caller, &callee.function()}] = &callee;
}

void FlowGraph::attach(Activation& callee, BlockId caller) {
  callee.knows_callers = true;
  budget_.pay_for_decoding(callee.function());
  if (!contains(callee)) {
    copies_.emplace(&callee, CalleeCopy{caller, add_junction(), {}});
    by_function_.emplace(&callee.function(), &callee);
  }
  enter(caller, callee);
}

void FlowGraph::set_routine(Activation& routine) {
  attach(routine, kStart);
  std::erase(blocks_[kStart].next, kEnd);
  blocks_[copies_.at(&routine).exit].next = {kEnd};
}

Activation* FlowGraph::descend(BlockId caller, const std::optional<x86::Point>& entry) {
  const BasicBlock& block = blocks_[caller];
  if (const auto known = callees_.find({caller, entry ? entry->function : nullptr});
      known != callees_.end())
    return known->second;
  Activation* callee =
      entry ? &activations_.add(*entry) : activations_.callee(*block.activation, block.last);
  if (callee == nullptr) return nullptr;
  if (entry && block.activation != nullptr && block.import.empty())
    callee->callers.push_back({block.activation, block.last});
  // A recursive call goes back into the copy that it came from.
  for (Activation* outer = block.activation; outer != nullptr && !contains(*callee);) {
    if (&outer->function() == &callee->function()) callee = outer;
    outer = caller_of(*outer).activation;
  }
  if (entry && !contains(*callee) && block.activation != nullptr) guessed_.insert(callee);
  attach(*callee, caller);
  return callee;
}

void FlowGraph::expand_call(BlockId id) {
  BasicBlock& block = blocks_[id];
  const x86::Point call = block.activation->point.at(block.last);
  const bool is_direct = call.instruction().target != 0 || !block.import.empty();
  const bool is_library_call = !block.import.empty() && !activations_.space().callee_of(call);
  const bool may_grow = (blocks_.size() < most_blocks_ && budget_.decoded.left() > 0 &&
                         (is_direct || budget_.affords_values_of(*call.function))) ||
                        block.activation->callees.contains(block.last);
  const bool is_followed = !is_library_call && may_grow && descend(id) != nullptr;
  // For `job->run()`, the dump shows only the latest target, so the call stays opaque as well. The
  // exception is a tail call by the thread's routine, such as std::thread's jump to its function.
  const bool is_sure = is_direct || (copies_.at(block.activation).caller == kStart &&
                                     call.function->is_tail_call(block.last));
  block.is_opaque = is_library_call ? may_call_back(block.import) : !is_followed || !is_sure;
  if (is_library_call || block.is_opaque) link_return(id, id);
}

const std::vector<BlockId>& FlowGraph::next(BlockId id) {
  BasicBlock& block = blocks_[id];
  if (std::exchange(block.is_expanded, true)) return block.next;
  const Function& function = block.activation->function();
  const x86::Flow flow = function.instruction(block.last).flow;
  if (block.calls) expand_call(id);
  if (flow == x86::Flow::kReturn) link(id, copies_.at(block.activation).exit);
  if (flow == x86::Flow::kCall) return block.next;
  const Index call =
      flow == x86::Flow::kBranch ? call_made_if_threaded(block.activation->point).value_or(0) : 0;
  for (const Function::BlockId next : function.blocks()[function.block_of(block.last)].successors) {
    const Index first = function.blocks()[next].first;
    if (call == 0 || first == call || function.can_follow(first, call))
      link(id, block_at(*block.activation, first));
  }
  return block.next;
}

std::vector<Activation*> FlowGraph::activations_of(const Function& function) const {
  std::vector<Activation*> all;
  const auto [first, last] = by_function_.equal_range(&function);
  for (auto entry = first; entry != last; ++entry) all.push_back(entry->second);
  return all;
}

const Activation* FlowGraph::guess_around(BlockId id) const {
  const Activation* activation = blocks_[id].activation;
  while (activation != nullptr && !guessed_.contains(activation))
    activation = caller_of(*activation).activation;
  return activation;
}

bool FlowGraph::lies_in(BlockId id, const Activation& outer) const {
  const Activation* activation = blocks_[id].activation;
  while (activation != nullptr && activation != &outer)
    activation = caller_of(*activation).activation;
  return activation != nullptr;
}

std::vector<x86::Point> FlowGraph::callers_of(const Activation& activation) const {
  std::vector<x86::Point> calls;
  for (const BasicBlock* block = &caller_of(activation); block->activation != nullptr;
       block = &caller_of(*block->activation))
    calls.push_back(block->activation->point.at(block->last));
  return calls;
}

}  // namespace ptmon::inference::paths
