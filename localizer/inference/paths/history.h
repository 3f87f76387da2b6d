// What one thread ran, and what it would have run next.
//
// The thread's waypoints (waypoints.h) cut its past into steps. The matcher (matcher.h) places each
// waypoint in the thread's control-flow graph (flow_graph.h), and gives each step the set of paths
// that the thread can have taken (path_set.h). For example:
//
//   lock(&m);              // waypoint 1
//   n++;                   // on every path of step 1, so it ran
//   if (n > max) max = n;  // on some path, so it may have run
//   if (!p) p = malloc(8); // did not run, or the ring would have the call
//   unlock(&m);            // waypoint 2
//
// A step also has a time interval and the locks that were held, both from the ring. One more step,
// the future, has the code that is reachable from where the thread stands at the dump. It holds the
// writes that came too late. There are as many steps as waypoints, and step n follows waypoint n.
#pragma once

#include "common/model/inference.h"
#include "localizer/inference/paths/matcher.h"
#include "localizer/inference/paths/thread_view.h"

namespace ptmon::inference::paths {

// One execution of an instruction.
struct Moment {
  uint32_t step = 0;
  BlockId block = 0;
  Index index = 0;
  bool is_last_iteration = false;  // in a loop within the step, the last iteration and not just any
};

class History {
 public:
  // `frames` are where the thread stands. There are none if that is unknown, or if it has ended.
  History(const decoder::Snapshot& snapshot, Budget& budget, const decoder::Dump::Thread& thread,
          std::span<const x86::Frame> frames);
  // Of a thread that has not been created. It has only a future.
  History(const decoder::Snapshot& snapshot, Budget& budget, ThreadId number, uint64_t routine);

  [[nodiscard]] ThreadId thread() const { return thread_; }
  [[nodiscard]] ThreadView& view() { return view_; }
  [[nodiscard]] x86::Activations& activations() { return activations_; }
  [[nodiscard]] FlowGraph& graph() { return graph_; }
  [[nodiscard]] x86::Activation* routine() const { return routine_; }
  [[nodiscard]] std::span<x86::Activation* const> stack() const { return stack_; }

  // The last waypoint is the dump, and the last step is the future.
  [[nodiscard]] std::span<const Waypoint> waypoints() const { return waypoints_; }
  [[nodiscard]] std::span<const PathStep> steps() const { return steps_; }
  [[nodiscard]] uint32_t future() const { return static_cast<uint32_t>(steps_.size() - 1); }

  // What the registers and the stack held at the dump.
  struct Held {
    x86::Term term;
    uint64_t number;
  };
  [[nodiscard]] std::span<const Held> held_at_dump() const { return held_; }

  // The basic blocks of every step.
  [[nodiscard]] std::vector<BlockId> blocks() const;
  const std::vector<uint32_t>& steps_with(BlockId block);

  // Null if the instruction is no part of the step.
  [[nodiscard]] const PathSet::Occurrence* occurrence_of(const Moment& moment) const;
  // Whether the moment lies behind an indirect call that is known to have gone there at some time,
  // while no waypoint shows that it did in this step.
  [[nodiscard]] bool is_mere_guess(const Moment& moment) const;
  [[nodiscard]] uint64_t order_of(const Moment& moment) const;

  // The instruction's last execution up to `limit`, if there was one.
  std::optional<Moment> latest(x86::Activation& activation, Index index, const Moment& limit);
  [[nodiscard]] Moment end() const { return end_; }

  // An access at that moment. The caller fills in its op, its value and how it aliases the
  // variable.
  InferredAccess describe(const Moment& moment);
  // The last step of the critical section that begins with the step `section`.
  [[nodiscard]] uint32_t end_of_section(uint32_t section) const;
  // Whether the thread may have published anything between the steps, by an unlock, a signal or the
  // like.
  [[nodiscard]] bool releases_between(uint32_t first_step, uint32_t last_step) const;

 private:
  struct Ahead {
    uint32_t calls;
    Blocker blocker;
  };

  History(const decoder::Snapshot& snapshot, Budget& budget, ThreadId number,
          const format::Thread* thread, uint64_t routine, std::span<const x86::Frame> frames);
  void link_stack(std::span<const x86::Frame> frames, const std::optional<x86::Point>& routine);
  void find_future(Blocker first_blocker, Budget& budget);
  void find_sections();

  const decoder::Snapshot& snapshot_;
  ThreadId thread_;
  bool is_uncreated_;
  ThreadView view_;
  x86::Activations activations_;
  FlowGraph graph_;
  x86::Activation* routine_ = nullptr;
  std::vector<x86::Activation*> stack_;
  std::vector<Held> held_;
  std::vector<Waypoint> waypoints_;
  std::vector<PathStep> steps_;
  Moment end_;
  std::unordered_map<BlockId, Ahead> ahead_;
  std::map<const PathSet*, std::vector<uint32_t>> steps_of_set_;
  std::unordered_map<BlockId, std::vector<uint32_t>> steps_with_;
  std::vector<std::pair<uint32_t, HeldLock>> sections_;  // each with its last step
};

}  // namespace ptmon::inference::paths
