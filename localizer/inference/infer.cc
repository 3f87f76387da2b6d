#include "localizer/inference/infer.h"

#include "decoder/events/call_events.h"
#include "localizer/inference/failure_slice.h"
#include "localizer/inference/paths/threads.h"
#include "localizer/inference/watchdog.h"

namespace ptmon::inference {

Inference infer(decoder::Snapshot& snapshot, decoder::ObjectTable& objects,
                locksets::SummariesByBuild& summaries, const Timeline& run) {
  Inference inference;
  if (!run.failure) {
    if (!run.is_hunted) inference.landmarks = paths::landmarks_of(snapshot);
    return inference;
  }
  decoder::Symptom symptom = find_symptom(snapshot);
  // A companion fails as its confirmed run does, and a slice can take seconds. A cycle of locks
  // explains itself. An allocator that fails has met damage that was done earlier, and not by way
  // of its arguments.
  if (run.companion_of == 0 && snapshot.dump().cycle.empty() && !run.failure->is_inside_allocation)
    inference = slice_failure(snapshot, symptom, summaries, run);
  const auto stalled = find_stalled_thread(snapshot, symptom, inference);
  if (!stalled) return inference;

  symptom.watchdog = symptom.thread;
  symptom.thread = *stalled;
  symptom.frames = snapshot.stack_of(*stalled);
  symptom.is_hang = true;
  inference = slice_failure(snapshot, symptom, summaries, run);
  inference.stall = {*stalled, wait_of(snapshot, objects, *stalled)};
  return inference;
}

}  // namespace ptmon::inference
