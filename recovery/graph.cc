#include "recovery/graph.h"

namespace ptmon::recovery {
namespace {

using x86::Flow;

// These bound the time that an analysis takes. A callee beyond them is an unknown call.
constexpr size_t kCopiedForEachFrame = 1500;
constexpr size_t kCopiedForEachCall = 600;
constexpr size_t kLongestCopiedBody = 250;

}  // namespace

NodeId Graph::node_at(ContextId context, uint64_t address) const {
  const auto index = contexts_[context].body->index_of(address);
  return index ? contexts_[context].first_node + static_cast<NodeId>(*index) : kNoNode;
}

uint64_t Graph::return_address_of(NodeId call) const {
  const NodeId outer = contexts_[nodes_[call].context].call;
  if (!nodes_[call].is_tail_call()) return nodes_[call].insn->end();
  return outer != kNoNode ? nodes_[outer].insn->end() : 0;
}

std::optional<ContextId> Graph::add_context(const Body& body, NodeId call) {
  const auto id = static_cast<ContextId>(contexts_.size());
  Context context{.body = &body, .first_node = static_cast<NodeId>(nodes_.size()), .call = call};
  if (call != kNoNode) {
    context.parent = nodes_[call].context;
    context.depth = static_cast<uint8_t>(contexts_[context.parent].depth + 1);
  }
  if (context.depth > kDeepestContext || nodes_.size() + body.insns.size() > kMostNodes ||
      !contexts_.add(context)) {
    return std::nullopt;
  }
  for (const Insn* insn : body.insns) {
    NodeKind kind = NodeKind::kPlain;
    if (insn->flow == Flow::kReturn) kind = NodeKind::kReturn;
    if (insn->flow == Flow::kCall) kind = NodeKind::kCall;
    nodes_.add({.insn = insn, .context = id, .kind = kind});
  }
  if (call != kNoNode) {
    nodes_[call].kind = NodeKind::kEnter;
    nodes_[call].callee = id;
  }
  return id;
}

void Graph::copy_callee(NodeId call, size_t limit) {
  const Callee& callee = nodes_[call].insn->callee;
  if (nodes_[call].kind != NodeKind::kCall || callee.address == 0 || callee.routine != nullptr ||
      nodes_.size() >= limit || code_->is_libc_or_monitor(callee.address)) {
    return;
  }
  for (ContextId id = nodes_[call].context;; id = contexts_[id].parent) {
    if (contexts_[id].body->entry == callee.address) return;
    if (id == 0) break;
  }
  const auto range = range_at(*code_, callee.address);
  constexpr size_t kUsualInstructionBytes = 4;
  if (!range || range->begin != callee.address ||
      range->end - range->begin > kLongestCopiedBody * kUsualInstructionBytes) {
    return;
  }
  const Body& body = bodies_.at(callee.address, kLongestCopiedBody);
  const auto context = body.flaw == Refusal::kNone ? add_context(body, call) : std::nullopt;
  if (context) copy_callees(*context, body.insns.size(), limit);
}

// The calls just before `nearest` are the likeliest to lie in the region, so they go first.
void Graph::copy_callees(ContextId context, size_t nearest, size_t limit) {
  const size_t count = contexts_[context].body->insns.size();
  for (size_t i = 0; i < count; ++i) {
    const size_t index = i < nearest ? nearest - 1 - i : i;
    copy_callee(contexts_[context].first_node + static_cast<NodeId>(index),
                std::min(limit, nodes_.size() + kCopiedForEachCall));
  }
}

NodeId Graph::add_node(NodeId model, NodeKind kind) {
  const Node node{.insn = nodes_[model].insn, .context = nodes_[model].context, .kind = kind};
  return nodes_.add(node) ? static_cast<NodeId>(nodes_.size() - 1) : kNoNode;
}

// A full graph is discarded, so a lost edge does no harm.
void Graph::add_edge(NodeId from, NodeId to, Edge::Kind kind) {
  if (from == kNoNode || to == kNoNode ||
      !edges_.add({from, to, nodes_[from].first_out, nodes_[to].first_in, kind, false})) {
    return;
  }
  nodes_[from].first_out = nodes_[to].first_in = static_cast<uint32_t>(edges_.size() - 1);
}

// Control cannot pass between two addresses for which the unwind data describes different frames.
bool Graph::has_same_frame(uint64_t from, uint64_t to) {
  const auto before = code_->frame_base(from);
  const auto after = code_->frame_base(to);
  return !before || !after || before == after;
}

bool Graph::call_returns(const Insn& call) {
  if (!call.falls_through || call.callee.routine != nullptr) return call.falls_through;
  return has_same_frame(call.address, call.end()) && callees_.convention_of(call.callee).returns;
}

void Graph::link_return(NodeId id) {
  const Context& context = contexts_[nodes_[id].context];
  if (context.call == kNoNode || !nodes_[context.call].insn->falls_through) return;
  add_edge(id, node_at(context.parent, nodes_[context.call].insn->end()));
}

void Graph::link(NodeId id) {
  const Node node = nodes_[id];
  const Insn& insn = *node.insn;
  const NodeId pad = insn.landing_pad != 0 ? node_at(node.context, insn.landing_pad) : kNoNode;
  if (node.kind == NodeKind::kReturn) return link_return(id);
  if (node.kind == NodeKind::kEnter) {
    add_edge(id, node_at(node.callee, contexts_[node.callee].body->entry));
    if (pad == kNoNode) return;
    const NodeId thrown = add_node(id, NodeKind::kThrow);
    add_edge(id, thrown, Edge::kLanding);
    return add_edge(thrown, pad);
  }
  if (node.kind == NodeKind::kCall ? call_returns(insn) : insn.falls_through) {
    add_edge(id, node_at(node.context, insn.end()));
  }
  if (node.kind == NodeKind::kCall) return add_edge(id, pad, Edge::kLanding);
  if (insn.jumps_to != 0) add_edge(id, node_at(node.context, insn.jumps_to), Edge::kJump);
  if (insn.is_indirect_jump()) {
    for (const uint64_t target : contexts_[node.context].body->cases) {
      if (has_same_frame(insn.address, target))
        add_edge(id, node_at(node.context, target), Edge::kJump);
    }
  }
  if (!insn.leaves) return;
  const NodeId call = add_node(id, NodeKind::kCall);
  add_edge(id, call, Edge::kJump);
  if (!callees_.convention_of(insn.callee).returns) return;
  const NodeId back = add_node(id, NodeKind::kReturn);
  add_edge(call, back);
  if (back != kNoNode) link_return(back);
}

void Graph::rank() {
  constexpr uint32_t kVisited = UINT32_MAX - 1;
  order_.clear();
  path_.clear();
  const auto enter = [&](NodeId id) {
    nodes_[id].rank = kVisited;
    path_.add({id, nodes_[id].first_out});
  };
  enter(node_at(0, contexts_[0].body->entry));
  while (!path_.empty()) {
    auto& [id, next] = path_.back();
    if (next == Node::kNoEdge) {
      order_.add(path_.take_last().first);
      continue;
    }
    const Edge& edge = edges_[next];
    next = edge.next_out;
    if (nodes_[edge.to].rank != kVisited) enter(edge.to);
  }
  std::ranges::reverse(order_);
  for (uint32_t rank = 0; rank < order_.size(); ++rank) nodes_[order_[rank]].rank = rank;
  for (const Edge& edge : edges_) {
    const uint32_t from = nodes_[edge.from].rank;
    if (from < order_.size() && nodes_[edge.to].rank <= from) nodes_[edge.to].is_loop_head = true;
  }
}

NodeId Graph::site_in(const CallChain& frames) const {
  return contexts_[frames.list.size() - 1].first_node +
         static_cast<NodeId>(frames.list[0].position);
}

bool Graph::reuse_for(const CallChain& frames) {
  if (contexts_.empty() || frames.list.size() != frame_count_) return false;
  for (size_t level = 0; level < frame_count_; ++level) {
    const size_t id = frame_count_ - 1 - level;
    const CallFrame& frame = frames.list[level];
    if (contexts_[id].body != frame.body ||
        (level > 0 && contexts_[id + 1].call != contexts_[id].first_node + frame.position)) {
      return false;
    }
  }
  site_ = site_in(frames);
  return true;
}

bool Graph::build(Code& code, const CallChain& frames) {
  const auto discard = [&] {
    clear();
    return false;
  };
  code_ = &code;
  contexts_.clear();
  nodes_.clear();
  edges_.clear();
  frame_count_ = frames.list.size();
  NodeId call = kNoNode;
  for (size_t level = frame_count_; level-- > 0;) {
    const auto context = add_context(*frames.list[level].body, call);
    if (!context) return discard();
    call = contexts_[*context].first_node + static_cast<NodeId>(frames.list[level].position);
  }
  site_ = site_in(frames);
  for (size_t level = 0; level < frame_count_; ++level) {
    copy_callees(static_cast<ContextId>(frame_count_ - 1 - level), frames.list[level].position,
                 std::min(nodes_.size() + kCopiedForEachFrame, kMostNodes * 3 / 4));
  }
  // Nodes are linked from the site outward, since that scans callees, and the scans have a budget.
  first_added_node_ = static_cast<NodeId>(nodes_.size());
  for (NodeId i = 0; i < first_added_node_; ++i) link(i <= site_ ? site_ - i : i);
  if (nodes_.full() || edges_.full()) return discard();
  rank();
  return true;
}

}  // namespace ptmon::recovery
