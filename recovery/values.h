// Numbers the values in a graph, from its entry forward. That shows which accesses go to private
// stack, which edges constants rule out, and which registers and slots hold copies of each other.
#pragma once

#include "recovery/transfer.h"

namespace ptmon::recovery {

class Values {
 public:
  explicit Values(Graph& graph) : graph_(graph), transfer_(graph) {}

  // False if the passes do not reach a fixed point within their limits.
  bool solve();

  [[nodiscard]] const Facts& operator[](NodeId id) const { return facts_[id]; }
  [[nodiscard]] const Transfer& transfer() const { return transfer_; }

  // Shows the state before each node, in order of rank, up to `last`.
  template <typename Visit>
  void replay(NodeId last, Visit visit) {
    run_pass(
        graph_[last].rank,
        [](void* context, NodeId id, const State& state) {
          (*static_cast<Visit*>(context))(id, state);
        },
        &visit);
  }

 private:
  using Visitor = void (*)(void* context, NodeId id, const State& state);
  static constexpr uint16_t kNone = UINT16_MAX;

  // What going round a loop has been seen to change. It only grows, so the passes end.
  struct Loop {
    State head;  // in this pass
    std::array<FrameSet, x86::kGeneralCount> frames{};
    std::array<FrameSet, kDeepestContext + 1> pointers_in{};
    Bounded<int32_t, 64> changed_slots;
    x86::Lanes defined;
    x86::RegSet changed = 0;
    FrameSet escaped = 0;
    bool is_entered = false;
  };

  bool solve_with(bool folds_branches);
  void run_pass(uint32_t last_rank, Visitor visit, void* context);
  void enter_loop(NodeId head, State& state);
  void close_loop(NodeId head, const State& state);
  void merge(NodeId id, State& into, const State& other);
  bool pass_on(NodeId id, const State& state);
  void deliver(NodeId to, const State& state);

  Graph& graph_;
  Transfer transfer_;
  Bounded<Facts, kMostNodes> facts_;
  Bounded<uint16_t, kMostNodes> loop_of_;
  Bounded<uint16_t, kMostNodes> waiting_at_;
  Bounded<Loop, 2048> loops_;
  Bounded<State, 4096> waiting_;  // states on their way to a later node
  Bounded<uint16_t, 4096> unused_;
  State current_;
  bool folds_branches_ = true;
  bool has_changed_ = false;
  bool has_failed_ = false;
};

}  // namespace ptmon::recovery
