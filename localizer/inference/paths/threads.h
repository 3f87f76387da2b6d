// The histories of all the threads of a dump, and of those that they were about to create.
#pragma once

#include "decoder/snapshot/symptom.h"
#include "localizer/inference/paths/writes.h"

namespace ptmon::inference::paths {

struct ThreadModel {
  template <typename... Arguments>
  ThreadModel(const decoder::Snapshot& snapshot, Budget& budget, Arguments&&... arguments)
      : history(snapshot, budget, std::forward<Arguments>(arguments)...),
        values(history),
        writes(snapshot, budget, history, values) {}

  History history;
  Values values;
  Writes writes;
};

using ThreadModels = std::map<ThreadId, std::unique_ptr<ThreadModel>>;

// Models the failing thread, and then the most recently active ones while the budget lasts. A hunt
// has recorded the others' accesses, so there it models only the failing one.
ThreadModels model_threads(const decoder::Snapshot& snapshot, const decoder::Symptom& symptom,
                           Budget& budget);

// Notes what the models have had to leave out.
void note_gaps(const ThreadModels& models, const Budget& budget);

// For each pair of successive recorded calls, when some thread first and last passed between them.
std::map<CallPair, Interval> call_pairs_of(const decoder::Snapshot& snapshot);

}  // namespace ptmon::inference::paths
