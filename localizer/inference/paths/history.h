// What one thread ran, step by step, and what it would have run next.
#pragma once

#include <unordered_map>

#include "common/model/inference.h"
#include "localizer/inference/paths/matcher.h"
#include "localizer/inference/paths/thread_view.h"

namespace ptmon::inference::paths {

// One run of an instruction.
struct Moment {
  uint32_t step = 0;
  PieceId piece = 0;
  Index index = 0;
  bool is_last_turn = false;  // of a loop inside the step, and not just any
};

class History {
 public:
  // `frames` are where it stands; none if that is unknown, or if it has ended.
  History(const decoder::Snapshot& snapshot, Budget& budget, const decoder::Dump::Thread& thread,
          std::vector<const decoder::Call*> calls, std::span<const x86::Frame> frames);
  // Of a thread that has not been created. It has only a future.
  History(const decoder::Snapshot& snapshot, Budget& budget, ThreadId number, uint64_t routine);

  [[nodiscard]] ThreadId thread() const { return thread_; }
  [[nodiscard]] ThreadView& view() { return view_; }
  [[nodiscard]] x86::Activations& activations() { return activations_; }
  [[nodiscard]] FlowGraph& graph() { return graph_; }
  [[nodiscard]] x86::Activation* routine() const { return routine_; }
  [[nodiscard]] std::span<x86::Activation* const> stack() const { return stack_; }

  // Step n leads from anchor n to the next. The last anchor is the dump, and the last step the
  // future.
  [[nodiscard]] std::span<const Anchor> anchors() const { return anchors_; }
  [[nodiscard]] std::span<const Step> steps() const { return steps_; }
  [[nodiscard]] uint32_t future() const { return static_cast<uint32_t>(steps_.size() - 1); }

  // What the registers and the stack held at the dump.
  struct Held {
    x86::Term term;
    uint64_t number;
  };
  [[nodiscard]] std::span<const Held> held_at_dump() const { return held_; }

  // The pieces of every step.
  [[nodiscard]] std::vector<PieceId> pieces() const;
  const std::vector<uint32_t>& steps_with(PieceId piece);

  // Null if the instruction is no part of the step.
  [[nodiscard]] const Span::Place* place_of(const Moment& moment) const;
  // A call through a pointer has once led to that code, but no anchor shows that it did this time.
  [[nodiscard]] bool is_mere_guess(const Moment& moment) const;
  [[nodiscard]] uint64_t order_of(const Moment& moment) const;

  // The last time, up to `limit`, that it ran. Nothing if it did not.
  std::optional<Moment> latest(x86::Activation& activation, Index index, const Moment& limit);
  [[nodiscard]] Moment end() const { return end_; }

  // An access of that moment, without what it did.
  InferredAccess describe(const Moment& moment);
  // The last step of the critical section that begins with this one.
  [[nodiscard]] uint32_t end_of_section(uint32_t section) const;
  // Whether it has let other threads know of anything since the step.
  [[nodiscard]] bool releases_between(uint32_t first_step, uint32_t last_step) const;

 private:
  struct Ahead {
    uint32_t calls;
    Obstacle obstacle;
  };

  void link_stack(std::span<const x86::Frame> frames, const std::optional<x86::Point>& routine);
  void find_future(Obstacle first_obstacle, Budget& budget);
  void find_sections();

  const decoder::Snapshot& snapshot_;
  ThreadId thread_;
  bool is_unborn_ = false;
  uint64_t routine_address_;
  ThreadView view_;
  x86::Activations activations_;
  FlowGraph graph_;
  x86::Activation* routine_ = nullptr;
  std::vector<x86::Activation*> stack_;
  std::vector<Held> held_;
  std::vector<Anchor> anchors_;
  std::vector<Step> steps_;
  Moment end_;
  std::unordered_map<PieceId, Ahead> ahead_;
  std::map<const Span*, std::vector<uint32_t>> steps_of_span_;
  std::unordered_map<PieceId, std::vector<uint32_t>> steps_with_;
  std::vector<std::pair<uint32_t, HeldLock>> sections_;  // each with its last step
};

}  // namespace ptmon::inference::paths
