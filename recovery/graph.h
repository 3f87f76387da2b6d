// One control-flow graph over the failing function, its callers, and copies of the small functions
// that they call. Every path that the thread can have taken since it entered the outermost of them
// is a path in this graph.
#pragma once

#include <cstdint>
#include <span>

#include "recovery/bodies.h"
#include "recovery/frames.h"

namespace ptmon::recovery {

using NodeId = uint32_t;
using ContextId = uint16_t;
inline constexpr NodeId kNoNode = UINT32_MAX;
inline constexpr size_t kMostNodes = 24'000;
inline constexpr size_t kMostContexts = 1024;
inline constexpr unsigned kDeepestContext = 15;

// One activation of a body.
struct Context {
  const Body* body = nullptr;
  NodeId first_node = 0;
  NodeId call = kNoNode;  // in its parent
  ContextId parent = 0;
  uint8_t depth = 0;
};

enum class NodeKind : uint8_t {
  kPlain,
  kEnter,   // a call whose callee is in the graph
  kCall,    // any other call or tail call
  kReturn,  // also after a tail call
  kThrow,   // on the way from a kEnter to its landing pad
};

struct Node {
  static constexpr uint32_t kNoEdge = UINT32_MAX;

  const Insn* insn = nullptr;
  uint32_t first_out = kNoEdge;
  uint32_t first_in = kNoEdge;
  uint32_t rank = UINT32_MAX;  // in reverse postorder
  ContextId context = 0;
  ContextId callee = 0;  // of a kEnter
  NodeKind kind = NodeKind::kPlain;
  bool is_loop_head = false;

  [[nodiscard]] bool is_tail_call() const {
    return kind == NodeKind::kCall && insn->flow != x86::Flow::kCall;
  }
};

struct Edge {
  enum Kind : uint8_t { kNext, kJump, kLanding };

  NodeId from;
  NodeId to;
  uint32_t next_out;
  uint32_t next_in;
  Kind kind;
  bool is_feasible;           // constants may rule it out
  bool retries_lock = false;  // it leads back to a lock call, and is taken only if that failed
};

class Graph {
 public:
  Graph(Callees& callees, Bodies& bodies) : callees_(callees), bodies_(bodies) {}

  // False if the graph would be too large.
  bool build(Code& code, const CallChain& frames);

  // Moves the site, if these frames differ from the graph's only in that.
  bool reuse_for(const CallChain& frames);
  void clear() { contexts_.clear(); }

  [[nodiscard]] Code& code() const { return *code_; }
  [[nodiscard]] Callees& callees() const { return callees_; }
  [[nodiscard]] Bodies& bodies() const { return bodies_; }

  [[nodiscard]] size_t size() const { return nodes_.size(); }
  [[nodiscard]] const Node& operator[](NodeId id) const { return nodes_[id]; }
  [[nodiscard]] const Context& context(ContextId id) const { return contexts_[id]; }
  [[nodiscard]] size_t context_count() const { return contexts_.size(); }
  [[nodiscard]] std::span<const NodeId> order() const { return order_; }
  // Nodes from here on stand for no instruction of their own.
  [[nodiscard]] NodeId first_added_node() const { return first_added_node_; }
  [[nodiscard]] NodeId site() const { return site_; }
  [[nodiscard]] NodeId node_at(ContextId context, uint64_t address) const;

  // The contexts that are on the stack at the failure come first, from the outermost in.
  [[nodiscard]] size_t frame_count() const { return frame_count_; }

  // The return address that a recorded call at this node leaves in the ring.
  [[nodiscard]] uint64_t return_address_of(NodeId call) const;

  template <typename Visit>
  void for_each_edge_from(NodeId id, Visit visit) {
    for (uint32_t i = nodes_[id].first_out; i != Node::kNoEdge; i = edges_[i].next_out)
      visit(edges_[i]);
  }
  template <typename Visit>
  void for_each_successor(NodeId id, Visit visit) const {
    for (uint32_t i = nodes_[id].first_out; i != Node::kNoEdge; i = edges_[i].next_out) {
      if (edges_[i].is_feasible) visit(edges_[i].to);
    }
  }
  template <typename Visit>
  void for_each_edge_to(NodeId id, Visit visit) const {
    for (uint32_t i = nodes_[id].first_in; i != Node::kNoEdge; i = edges_[i].next_in) {
      if (edges_[i].is_feasible) visit(edges_[i]);
    }
  }
  template <typename Visit>
  void for_each_predecessor(NodeId id, Visit visit) const {
    for_each_edge_to(id, [&](const Edge& edge) { visit(edge.from); });
  }

 private:
  std::optional<ContextId> add_context(const Body& body, NodeId call);
  void copy_callees(ContextId context, size_t nearest, size_t limit);
  void copy_callee(NodeId call, size_t limit);
  NodeId add_node(NodeId model, NodeKind kind);
  void add_edge(NodeId from, NodeId to, Edge::Kind kind = Edge::kNext);
  bool has_same_frame(uint64_t from, uint64_t to);
  bool call_returns(const Insn& call);
  [[nodiscard]] NodeId site_in(const CallChain& frames) const;
  void link(NodeId id);
  void link_return(NodeId id);
  void rank();

  Code* code_ = nullptr;
  Callees& callees_;
  Bodies& bodies_;
  Bounded<Context, kMostContexts> contexts_;
  Bounded<Node, kMostNodes> nodes_;
  Bounded<Edge, 4 * kMostNodes> edges_;
  Bounded<NodeId, kMostNodes> order_;
  Bounded<std::pair<NodeId, uint32_t>, kMostNodes> path_;
  NodeId site_ = kNoNode;
  NodeId first_added_node_ = 0;
  size_t frame_count_ = 0;
};

}  // namespace ptmon::recovery
