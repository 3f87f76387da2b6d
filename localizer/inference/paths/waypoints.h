// Waypoints: the moments at which a dump shows where a thread was. A waypoint is a recorded call, a
// sleep, a register sample, the thread's start, or its position at the dump.
#pragma once

#include "decoder/snapshot/snapshot.h"
#include "localizer/inference/paths/flow_graph.h"

namespace ptmon::inference::paths {

struct Waypoint {
  uint64_t reached_by = format::kForever;  // the code before the waypoint had run by then
  uint64_t left_after = 0;                 // the code after it had not begun by then

  uint64_t return_address = 0;  // of a call; 0 if it was made by the runtime
  uint64_t instruction = 0;     // of a sample
  // One call can leave two records: a wait and its wake-up, or realloc's free and allocation.
  const decoder::Call* call = nullptr;
  const decoder::Call* completion = nullptr;
  bool may_be_unfinished = false;  // the call was recorded as it began

  // Since the waypoint before, every call of these kinds is a waypoint. So the thread cannot have
  // passed any other such call.
  CallKinds recorded = 0;
  bool follows_gap = false;

  std::vector<BlockId> blocks = {};             // where in the graph it may be
  std::vector<const decoder::Call*> held = {};  // the calls that took the locks held before it
};

// In order, and at most the latest few thousand.
std::vector<Waypoint> waypoints_of(const decoder::Snapshot& snapshot,
                                   const decoder::Dump::Thread& thread);

// The kinds of call that this dump's collector recorded.
CallKinds kinds_recorded(const decoder::Dump& dump);

// Sets Anchor::held, which stays true when some of the waypoints are later left out.
void note_held_locks(std::span<Waypoint> waypoints);

}  // namespace ptmon::inference::paths
