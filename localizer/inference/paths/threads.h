// The histories of all the threads of a dump, and of those that they were about to create.
#pragma once

#include <memory>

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

// Of the failing thread and those that were active last. Of a hunt's crash, only the failing one.
ThreadModels model_threads(const decoder::Snapshot& snapshot, const decoder::Symptom& symptom,
                           Budget& budget);

// Notes what the models have had to leave out.
void note_gaps(const ThreadModels& models, const Budget& budget, Limits& limits);

// When the threads of a run passed from one recorded call to the next.
std::map<Landmark, Interval> landmarks_of(const decoder::Snapshot& snapshot);

}  // namespace ptmon::inference::paths
