#include "localizer/inference/paths/flow_graph.h"

#include <algorithm>
#include <utility>

namespace ptmon::inference::paths {

using x86::Activation;
using x86::Function;

namespace {

// Unoptimized, libstdc++'s wrappers ask a function whether there are threads, and it always says
// yes.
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
  pieces_[add_junction()].is_opaque = true;
  pieces_[add_junction()].is_opaque = true;
  link(kStart, kEnd);
}

PieceId FlowGraph::add_junction() {
  pieces_.push_back({.is_expanded = true});
  return static_cast<PieceId>(pieces_.size() - 1);
}

void FlowGraph::link(PieceId from, PieceId to) {
  std::vector<PieceId>& next = pieces_[from].next;
  if (std::find(next.begin(), next.end(), to) == next.end()) next.push_back(to);
}

PieceId FlowGraph::piece_at(Activation& activation, Index index) {
  const Function& function = activation.function();
  const Function::Block& block = function.blocks()[function.block_of(index)];
  const auto is_call = [&](Index at) { return function.instruction(at).flow == x86::Flow::kCall; };
  Index first = index;
  while (first > block.first && !is_call(first - 1)) --first;
  Frame& frame = frames_.at(&activation);
  const auto [entry, is_new] =
      frame.pieces.try_emplace(first, static_cast<PieceId>(pieces_.size()));
  if (!is_new) return entry->second;

  Index last = index;
  while (last < block.last && !is_call(last)) ++last;
  Piece piece{
      .activation = &activation, .first = first, .last = last, .calls = function.calls(last)};
  if (piece.calls) {
    piece.import = activation.point.at(last).import();
    piece.return_address = is_call(last)
                               ? activation.point.module.bias + function.instruction(last).end()
                               : pieces_[frame.caller].return_address;
    const bool is_sure =
        piece.return_address != 0 && function.instruction(last).flow != x86::Flow::kBranch;
    piece.kind = is_sure ? kind_of(piece.import) : 0;
  }
  budget_.pieces.spend();
  pieces_.push_back(piece);
  return entry->second;
}

PieceId FlowGraph::entry_of(Activation& activation) {
  return piece_at(activation,
                  activation.function().index_at(activation.function().entry()).value_or(0));
}

// The runtime may call one thing after another.
void FlowGraph::link_return(PieceId from, PieceId call) {
  const Piece& piece = pieces_[call];
  if (piece.activation == nullptr) return link(from, call);
  const Function& function = piece.activation->function();
  const Function::Block& block = function.blocks()[function.block_of(piece.last)];
  if (function.is_tail_call(piece.last)) return link(from, frames_.at(piece.activation).exit);
  if (piece.last < block.last) return link(from, piece_at(*piece.activation, piece.last + 1));
  for (const Function::BlockId next : block.successors)
    link(from, piece_at(*piece.activation, function.blocks()[next].first));
}

void FlowGraph::enter(PieceId caller, Activation& callee) {
  link(caller, entry_of(callee));
  link_return(frames_.at(&callee).exit, caller);
  callees_[{caller, &callee.function()}] = &callee;
}

void FlowGraph::attach(Activation& callee, PieceId caller) {
  callee.knows_callers = true;
  budget_.pay_for_decoding(callee.function());
  if (!contains(callee)) {
    frames_.emplace(&callee, Frame{caller, add_junction(), {}});
    by_function_.emplace(&callee.function(), &callee);
  }
  enter(caller, callee);
}

void FlowGraph::set_routine(Activation& routine) {
  attach(routine, kStart);
  std::erase(pieces_[kStart].next, kEnd);
  pieces_[frames_.at(&routine).exit].next = {kEnd};
}

Activation* FlowGraph::descend(PieceId caller, const std::optional<x86::Point>& entry) {
  const Piece& piece = pieces_[caller];
  if (const auto known = callees_.find({caller, entry ? entry->function : nullptr});
      known != callees_.end())
    return known->second;
  Activation* callee =
      entry ? &activations_.add(*entry) : activations_.callee(*piece.activation, piece.last);
  if (callee == nullptr) return nullptr;
  if (entry && piece.activation != nullptr && piece.import.empty())
    callee->callers.push_back({piece.activation, piece.last});
  // A recursive call goes back into the copy that it came from.
  for (Activation* outer = piece.activation; outer != nullptr && !contains(*callee);) {
    if (&outer->function() == &callee->function()) callee = outer;
    outer = pieces_[frames_.at(outer).caller].activation;
  }
  if (entry && !contains(*callee) && piece.activation != nullptr) guessed_.insert(callee);
  attach(*callee, caller);
  return callee;
}

void FlowGraph::expand_call(PieceId id) {
  Piece& piece = pieces_[id];
  const x86::Point call = piece.activation->point.at(piece.last);
  const bool is_direct = call.instruction().target != 0 || !piece.import.empty();
  const bool is_library_call = !piece.import.empty() && !activations_.space().callee_of(call);
  const bool may_grow = (pieces_.size() < most_pieces_ && budget_.decoded.left() > 0 &&
                         (is_direct || budget_.affords_values_of(*call.function))) ||
                        piece.activation->callees.contains(piece.last);
  const bool is_followed = !is_library_call && may_grow && descend(id) != nullptr;
  // A pointer in the dump may have changed since, unless it is one that the thread was started
  // with.
  const bool is_sure = is_direct || (frames_.at(piece.activation).caller == kStart &&
                                     call.function->is_tail_call(piece.last));
  piece.is_opaque = is_library_call ? may_call_back(piece.import) : !is_followed || !is_sure;
  if (is_library_call || piece.is_opaque) link_return(id, id);
}

const std::vector<PieceId>& FlowGraph::next(PieceId id) {
  Piece& piece = pieces_[id];
  if (std::exchange(piece.is_expanded, true)) return piece.next;
  const Function& function = piece.activation->function();
  const x86::Flow flow = function.instruction(piece.last).flow;
  if (piece.calls) expand_call(id);
  if (flow == x86::Flow::kReturn) link(id, frames_.at(piece.activation).exit);
  if (flow == x86::Flow::kCall) return piece.next;
  const Index call =
      flow == x86::Flow::kBranch ? call_made_if_threaded(piece.activation->point).value_or(0) : 0;
  for (const Function::BlockId next : function.blocks()[function.block_of(piece.last)].successors) {
    const Index first = function.blocks()[next].first;
    if (call == 0 || first == call || function.can_follow(first, call))
      link(id, piece_at(*piece.activation, first));
  }
  return piece.next;
}

std::vector<Activation*> FlowGraph::activations_of(const Function& function) const {
  std::vector<Activation*> all;
  const auto [first, last] = by_function_.equal_range(&function);
  for (auto entry = first; entry != last; ++entry) all.push_back(entry->second);
  return all;
}

const Activation* FlowGraph::guess_around(PieceId id) const {
  const Activation* activation = pieces_[id].activation;
  while (activation != nullptr && !guessed_.contains(activation))
    activation = pieces_[frames_.at(activation).caller].activation;
  return activation;
}

bool FlowGraph::lies_in(PieceId id, const Activation& outer) const {
  const Activation* activation = pieces_[id].activation;
  while (activation != nullptr && activation != &outer)
    activation = pieces_[frames_.at(activation).caller].activation;
  return activation != nullptr;
}

std::vector<x86::Point> FlowGraph::callers_of(const Activation& activation) const {
  std::vector<x86::Point> calls;
  for (const Piece* piece = &pieces_[frames_.at(&activation).caller]; piece->activation != nullptr;
       piece = &pieces_[frames_.at(piece->activation).caller])
    calls.push_back(piece->activation->point.at(piece->last));
  return calls;
}

}  // namespace ptmon::inference::paths
