// The moments at which a dump shows where a thread was.
#pragma once

#include <vector>

#include "decoder/snapshot/snapshot.h"
#include "localizer/inference/paths/flow_graph.h"

namespace ptmon::inference::paths {

struct Anchor {
  uint64_t reached_by = format::kForever;  // what came before it had run by then
  uint64_t left_after = 0;                 // and what came after it had not

  uint64_t return_address = 0;  // of a call; 0 if it was made by the runtime
  uint64_t instruction = 0;     // of a sample
  // One call can leave two records: a wait and its wake-up, or realloc's free and allocation.
  const decoder::Call* call = nullptr;
  const decoder::Call* completion = nullptr;
  bool may_be_unfinished = false;  // it was recorded as it began

  // Since the anchor before, every call of these kinds is among the anchors.
  CallKinds recorded = 0;
  bool follows_gap = false;

  std::vector<PieceId> pieces = {};  // where in the graph it may be
  std::vector<const decoder::Call*> held =
      {};  // the calls that took the locks held on the way to it
};

// In order, and at most the latest few thousand.
std::vector<Anchor> anchors_of(const decoder::Snapshot& snapshot,
                               const decoder::Dump::Thread& thread,
                               std::vector<const decoder::Call*> calls);

// What the rings would have shown, had the thread called it after its last anchor.
CallKinds kinds_recorded(const decoder::Dump& dump);

// Sets Anchor::held, which stays true when some of the anchors are later left out.
void note_held_locks(std::span<Anchor> anchors);

}  // namespace ptmon::inference::paths
