#include "localizer/inference/infer.h"

#include "common/error.h"
#include "decoder/events/call_events.h"
#include "localizer/inference/failure_slice.h"
#include "localizer/inference/paths/threads.h"
#include "localizer/inference/watchdog.h"

namespace ptmon::inference {
namespace {

Inference checked(Inference inference, const Timeline& run) {
  ensure(std::ranges::is_sorted(inference.reads, {}, &FailureRead::distance),
         "the nearest read comes first");
  ensure(
      inference.locks_by_detail.empty() || inference.locks_by_detail.size() == run.details.size(),
      "each detail has its locks");
  for (const SliceVariable& variable : inference.variables) {
    ensure(!variable.reads.empty(), "some thread has read each variable");
    for (const InferredRead& read : variable.reads)
      ensure(read.access.certainty != Certainty::kNotYet, "a read in the slice lies in the past");
    for (const InferredAccess& write : variable.writes)
      ensure(write.op == Op::kWrite || write.op == Op::kFree, "a write is a store or a free");
    for (const InferredAccess& access : variable.in_code)
      ensure(!access.is_placed && access.run_evidence != RunEvidence::kNone,
             "only the code shows these accesses");
  }
  return inference;
}

}  // namespace

Inference infer(decoder::Snapshot& snapshot, decoder::ObjectTable& objects,
                locksets::SummariesByBuild& summaries, const Timeline& run) {
  Inference inference;
  if (!run.failure) {
    if (!run.is_hunted) inference.call_pairs = paths::call_pairs_of(snapshot);
    return inference;
  }
  decoder::Symptom symptom = find_symptom(snapshot);
  // Three failures are not sliced. A hunt's companion run repeats a failure that is confirmed
  // already. A cycle of locks explains itself. When malloc crashes, the heap was damaged earlier,
  // and malloc's argument does not lead to the cause.
  if (run.companion_of == 0 && snapshot.dump().cycle.empty() && !run.failure->is_inside_allocation)
    inference = slice_failure(snapshot, symptom, summaries, run);
  const auto stalled = find_stalled_thread(snapshot, symptom, inference);
  if (!stalled) return checked(std::move(inference), run);

  symptom.watchdog = symptom.thread;
  symptom.thread = *stalled;
  symptom.frames = snapshot.stack_of(*stalled);
  symptom.is_hang = true;
  inference = slice_failure(snapshot, symptom, summaries, run);
  inference.stall = {*stalled, wait_of(snapshot, objects, *stalled)};
  return checked(std::move(inference), run);
}

}  // namespace ptmon::inference
