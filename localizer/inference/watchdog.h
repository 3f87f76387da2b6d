// Many services watch themselves:
//
//   for (;;) { sleep(1); if (progress == last) abort(); last = progress; }
//
// That thread's abort only reports a failure. What needs explaining is the hang of the other
// threads.
#pragma once

#include "common/model/inference.h"
#include "decoder/snapshot/symptom.h"

namespace ptmon::inference {

// A thread is a watchdog if it ended the process on purpose, right after one of a series of pauses,
// and nobody has written the variables that it tests since that pause began. The same values
// satisfied it before the pause, so only the passing of time made it fail.
//
// `inference` is that of the slice from the ending. Returns the blocked thread that stands for the
// hang, or nothing if the failing thread is no watchdog.
std::optional<ThreadId> find_stalled_thread(const decoder::Snapshot& snapshot,
                                            const decoder::Symptom& symptom,
                                            const Inference& inference);

}  // namespace ptmon::inference
