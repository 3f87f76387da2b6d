// Searches back from the site for re-execution points. A point is a dominator of the site: a node
// that every path to the site passes. Its region is all that can have run since the thread last
// passed it. The regions nest, and grow until one would hold an effect that a rollback could not
// undo.
#pragma once

#include "recovery/cells.h"
#include "recovery/refusal.h"
#include "recovery/values.h"

namespace ptmon::recovery {

// The recorded calls between a node and the site, in order.
class CallSequence {
 public:
  [[nodiscard]] size_t size() const { return size_; }
  [[nodiscard]] Role operator[](size_t index) const {
    return static_cast<Role>(roles_ >> 4 * index & 0xf);
  }
  [[nodiscard]] std::optional<CallSequence> after(Role role) const {
    CallSequence longer;
    longer.roles_ = roles_ << 4 | static_cast<uint64_t>(role);
    longer.size_ = static_cast<uint8_t>(size_ + 1);
    return size_ < kLongest ? std::optional(longer) : std::nullopt;
  }
  [[nodiscard]] CallSequence without_first_lock() const {
    CallSequence shorter = *this;
    if (size_ == 0 || (*this)[0] != Role::kLocks) return shorter;
    shorter.roles_ >>= 4;
    --shorter.size_;
    return shorter;
  }
  // How many more locks than unlocks the first `count` calls have.
  [[nodiscard]] int locks_held(size_t count) const {
    int held = 0;
    for (size_t i = 0; i < count; ++i)
      held += (*this)[i] == Role::kLocks ? 1 : (*this)[i] == Role::kUnlocks ? -1 : 0;
    return held;
  }
  bool operator==(const CallSequence&) const = default;

  static constexpr size_t kLongest = 16;

 private:
  uint64_t roles_ = 0;
  uint8_t size_ = 0;
};

struct ResumePoint {
  NodeId node = 0;
  size_t region_size = 0;     // how many of IdempotentRegions::nodes() its region has
  Cells clobbered;            // what its region may have written
  int64_t floor = INT32_MIN;  // below it, a call or a signal handler may have used the stack
  CallSequence calls;
  uint16_t last_interval = 0;
  bool owns_its_blocks = false;  // every block that its region stores to is allocated there too
  bool has_loop = false;
};

class IdempotentRegions {
 public:
  IdempotentRegions(const Graph& graph, const Values& values) : graph_(graph), values_(values) {}

  // Call this once for each solved graph.
  void find_dominators();

  [[nodiscard]] bool dominates(NodeId dominator, NodeId id) const;

  // Points lie in contexts from `outermost` to the site's.
  void grow(ContextId outermost);

  [[nodiscard]] std::span<const ResumePoint> points() const { return points_; }  // the latest first
  [[nodiscard]] std::span<const NodeId> nodes() const { return nodes_; }
  [[nodiscard]] const StackWords& words() const { return words_; }

  // What keeps the largest region from reaching further back.
  [[nodiscard]] Verdict limit() const { return limit_; }

  // The interval between two neighbouring dominators that holds the node, counted from the site.
  static constexpr uint16_t kOutside = UINT16_MAX;
  [[nodiscard]] uint16_t interval_of(NodeId id) const { return marks_[id].interval; }
  [[nodiscard]] bool dominates_site(NodeId id) const { return marks_[id].dominates_site; }

  [[nodiscard]] bool is_in(const ResumePoint& point, NodeId id) const {
    return point.region_size > 0 && interval_of(id) <= point.last_interval;
  }

  // The tracked bytes that a frame at this depth, or a caller of it, stores.
  [[nodiscard]] const StackBytes& stored_up_to(unsigned depth) const {
    return stored_up_to_[depth];
  }

  // The tracked words that are stored by other means than the frame pointer, as arguments are.
  [[nodiscard]] const StackBytes& possible_arguments() const { return possible_arguments_; }

 private:
  struct Mark {
    CallSequence calls;
    uint16_t interval = kOutside;
    bool dominates_site = false;
  };

  [[nodiscard]] Refusal obstacle_at(NodeId id) const;
  Verdict admit(NodeId id, const CallSequence& later, ResumePoint& point);
  Verdict grow_to(NodeId dominator, ResumePoint& point);

  const Graph& graph_;
  const Values& values_;
  Bounded<NodeId, kMostNodes> dominator_of_;
  Bounded<Mark, kMostNodes> marks_;
  Bounded<NodeId, kMostNodes> nodes_;
  Bounded<NodeId, kMostNodes> pending_;
  Bounded<NodeId, kMostNodes> allocations_;  // whose blocks are stored to
  Bounded<ResumePoint, 1024> points_;
  StackWords words_;
  StackBytes possible_arguments_;
  std::array<StackBytes, kDeepestContext + 1> stored_up_to_;
  uint16_t interval_ = 0;
  Verdict limit_;
};

}  // namespace ptmon::recovery
