// Searches back from the site for re-execution points. A point is a node that every path to the
// site passes, and its region is all that can have run since the thread last passed it. The regions
// nest, and the zone is the largest one that has no effect which a rollback could not undo.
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
  bool operator==(const CallSequence&) const = default;

  static constexpr size_t kLongest = 16;

 private:
  uint64_t roles_ = 0;
  uint8_t size_ = 0;
};

struct Point {
  NodeId node = 0;
  size_t region_size = 0;     // its region is this many of the zone's first nodes
  Cells damage;               // what its region may have written
  int64_t floor = INT32_MIN;  // below it, a call or a signal handler may have used the stack
  CallSequence calls;
  uint16_t last_stretch = 0;
  bool is_settled = false;  // every block that its region stores to is allocated there too
  bool has_loop = false;
};

class Zone {
 public:
  Zone(const Graph& graph, const Values& values) : graph_(graph), values_(values) {}

  // Once for each solved graph.
  void find_dominators();

  [[nodiscard]] bool dominates(NodeId dominator, NodeId id) const;

  // Points lie in contexts from `outermost` to the site's.
  void grow(ContextId outermost);

  [[nodiscard]] std::span<const Point> points() const { return points_; }  // the latest first
  [[nodiscard]] std::span<const NodeId> nodes() const { return nodes_; }
  [[nodiscard]] const Words& words() const { return words_; }

  // What keeps the zone from reaching further back.
  [[nodiscard]] Verdict limit() const { return limit_; }

  // The stretch between two neighbouring dominators that holds the node, counted from the site.
  static constexpr uint16_t kOutside = UINT16_MAX;
  [[nodiscard]] uint16_t stretch_of(NodeId id) const { return marks_[id].stretch; }
  [[nodiscard]] bool dominates_site(NodeId id) const { return marks_[id].dominates_site; }

  [[nodiscard]] bool is_in(const Point& point, NodeId id) const {
    return point.region_size > 0 && stretch_of(id) <= point.last_stretch;
  }

  // Followed bytes that a frame at this depth, or a caller of it, stores.
  [[nodiscard]] const StackBytes& stored_up_to(unsigned depth) const {
    return stored_up_to_[depth];
  }

  // Followed words that are stored by other means than the frame pointer, as arguments are.
  [[nodiscard]] const StackBytes& possible_arguments() const { return possible_arguments_; }

 private:
  struct Mark {
    CallSequence calls;
    uint16_t stretch = kOutside;
    bool dominates_site = false;
  };

  [[nodiscard]] Refusal obstacle_at(NodeId id) const;
  Verdict admit(NodeId id, const CallSequence& later, Point& point);
  Verdict grow_to(NodeId dominator, Point& point);

  const Graph& graph_;
  const Values& values_;
  Bounded<NodeId, kMostNodes> dominator_of_;
  Bounded<Mark, kMostNodes> marks_;
  Bounded<NodeId, kMostNodes> nodes_;
  Bounded<NodeId, kMostNodes> pending_;
  Bounded<NodeId, kMostNodes> allocations_;  // whose blocks are stored to
  Bounded<Point, 1024> points_;
  Words words_;
  StackBytes possible_arguments_;
  std::array<StackBytes, kDeepestContext + 1> stored_up_to_;
  uint16_t stretch_ = 0;
  Verdict limit_;
};

}  // namespace ptmon::recovery
