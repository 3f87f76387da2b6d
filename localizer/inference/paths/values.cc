#include "localizer/inference/paths/values.h"

namespace ptmon::inference::paths {
namespace {

using format::SyncOp;
using x86::Activation;
using x86::Node;
using x86::Term;
using x86::ValueGraph;

constexpr int kLongestChain = 40;

bool is_constant(x86::NodeId node) {
  return node == ValueGraph::kZero || node == ValueGraph::kImageBase;
}

}  // namespace

Values::Values(History& history) : history_(history) {
  const std::span<const Waypoint> waypoints = history.waypoints();
  for (uint32_t waypoint = 0; waypoint < waypoints.size(); ++waypoint) {
    if (waypoints[waypoint].call == nullptr || waypoints[waypoint].blocks.size() > 2) continue;
    for (const BlockId block : waypoints[waypoint].blocks) {
      learn_from_call(history.graph()[block], *waypoints[waypoint].call, waypoint);
      const decoder::Call* completion = waypoints[waypoint].completion;
      if (completion != nullptr && completion->op == SyncOp::kAlloc)
        learn_from_call(history.graph()[block], *completion, waypoint);
    }
  }
  for (const History::Held& held : history.held_at_dump())
    add_fact(held.term, held.number, history.future());
}

void Values::learn_from_call(const BasicBlock& block, const decoder::Call& call,
                             uint32_t waypoint) {
  if (block.activation == nullptr || call.op == SyncOp::kCreate || call.op == SyncOp::kJoin ||
      call.op == SyncOp::kFailed)
    return;
  Activation* activation = block.activation;
  Index index = block.last;
  if (call.op != SyncOp::kAlloc)
    return add_fact({activation, activation->values().before(index, format::kRdi)}, call.object,
                    waypoint);
  while (activation->function().is_tail_call(index) && activation->callers.size() == 1) {
    index = activation->callers[0].call;
    activation = activation->callers[0].activation;
  }
  if (block.import != "posix_memalign" && !activation->function().is_tail_call(index) &&
      index + 1 < activation->function().size())
    add_fact({activation, activation->values().before(index + 1, format::kRax)}, call.object,
             waypoint);
}

// A fact about a parameter is one about the caller's argument too, and a fact about a result is one
// about the value that the callee returned.
void Values::add_fact(Term term, uint64_t number, uint32_t waypoint) {
  for (int link = 0; link < kLongestChain && !is_constant(term.value.node) &&
                     term.node().kind != Node::Kind::kUnknown;
       ++link) {
    number -= static_cast<uint64_t>(term.value.offset);
    facts_[{term.activation, term.value.node}].push_back({waypoint, number});
    const Node& node = term.node();
    // Only rax is surely a result. Another register may hold what the callee happened to leave
    // there.
    if (node.kind == Node::Kind::kAfterCall ||
        (node.kind == Node::Kind::kResult && node.reg != format::kRax))
      return;
    auto next = history_.activations().step_toward_origin(term);
    if (const auto stored = term.activation->values().stored_in_block(term.value.node);
        stored && !next)
      next = Term{term.activation, *stored};
    if (!next) return;
    term = *next;
  }
}

std::optional<uint64_t> Values::look_up(Activation& activation, x86::NodeId node,
                                        const Moment& moment) {
  const auto known = facts_.find({&activation, node});
  FlowGraph& graph = history_.graph();
  if (known == facts_.end() || !graph.contains(activation)) return std::nullopt;
  const Node& made = activation.values().node(node);
  const bool is_argument = made.kind == Node::Kind::kEntry;
  const BlockId block =
      is_argument ? graph.entry_of(activation) : graph.block_at(activation, made.instruction);
  const std::vector<uint32_t>& steps = history_.steps_with(block);
  const auto is_made_in = [&](uint32_t first, uint32_t end) {
    const auto step = std::ranges::lower_bound(steps, first);
    return step != steps.end() && *step < end;
  };
  const Moment making{moment.step, block, is_argument ? graph[block].first : made.instruction};
  const PathSet::Occurrence* occurrence = history_.occurrence_of(making);
  const bool is_made_before =
      occurrence != nullptr &&
      (occurrence->repeats || history_.order_of(making) <= history_.order_of(moment));
  const bool is_made_after =
      occurrence != nullptr && (occurrence->repeats ? !moment.is_last_iteration : !is_made_before);

  const std::vector<Fact>& facts = known->second;
  const auto next = std::ranges::upper_bound(facts, moment.step, {}, &Fact::waypoint);
  if (next != facts.begin() && !is_made_before && !is_made_in(next[-1].waypoint, moment.step))
    return next[-1].number;
  if (next != facts.end() && !is_made_after && !is_made_in(moment.step + 1, next->waypoint))
    return next->number;
  return std::nullopt;
}

void Values::go_to(const Moment& moment) {
  history_.activations().start_over([this, moment](Activation& activation, x86::NodeId node) {
    return look_up(activation, node, moment);
  });
  history_.view().take_is_guess();
}

std::optional<Number> Values::number(Term term, const Moment& moment) {
  go_to(moment);
  const auto value = history_.activations().number(term);
  return value ? std::optional(Number{*value, history_.view().take_is_guess()}) : std::nullopt;
}

std::optional<uint64_t> Values::shown(Term term, const Moment& moment) {
  return look_up(*term.activation, term.value.node, moment);
}

std::optional<uint64_t> Values::find_base(Term pointer, int depth) {
  constexpr int kDeepestSum = 4;
  constexpr size_t kMostInputs = 3;
  constexpr uint64_t kLowestAddress = 0x400000;
  if (const auto number = history_.activations().number(pointer))
    return *number >= kLowestAddress && *number >> 47 == 0 ? number : std::nullopt;
  const Term origin = history_.activations().origin(pointer);
  const Node& node = origin.node();
  const bool adds =
      node.operation == x86::Operation::kAdd || node.operation == x86::Operation::kLoadAddress;
  if (depth == kDeepestSum || node.inputs.size() > kMostInputs ||
      (node.kind != Node::Kind::kMerge && !adds))
    return std::nullopt;
  // `p++` stays inside one array, but `p = p->next` does not, and so has no base.
  for (const x86::Value& input : node.inputs) {
    if (node.kind == Node::Kind::kMerge && input.node != origin.value.node &&
        origin.activation->values().node(input.node).kind == Node::Kind::kLoad &&
        origin.activation->function().is_ranked_before(
            node.instruction, origin.activation->values().node(input.node).instruction))
      return std::nullopt;
  }
  for (const x86::Value& input : node.inputs) {
    if (input.node == origin.value.node) continue;
    if (const auto base =
            find_base({origin.activation, input.plus(origin.value.offset)}, depth + 1))
      return base;
  }
  return std::nullopt;
}

std::optional<Number> Values::base_of(Term pointer, const Moment& moment) {
  go_to(moment);
  const auto base = find_base(pointer, 0);
  return base ? std::optional(Number{*base, history_.view().take_is_guess()}) : std::nullopt;
}

}  // namespace ptmon::inference::paths
