// Many services watch themselves: a thread wakes up now and then, and aborts if nothing has moved.
// Its own test is then only the messenger, and the failure to explain is the other threads' hang.
#pragma once

#include <optional>

#include "common/model/inference.h"
#include "decoder/snapshot/symptom.h"

namespace ptmon::inference {

// A thread is a watchdog if it has ended the process on purpose, right after one of a series of
// pauses, and nobody has written what it looks at since that pause began. The same values had
// satisfied it before the pause, so only the passing of time has made it fail.
//
// `inference` is that of the slice from the ending. Returns the blocked thread that stands for the
// hang, or nothing if the failing thread is no watchdog.
std::optional<ThreadId> find_stalled_thread(const decoder::Snapshot& snapshot,
                                            const decoder::Symptom& symptom,
                                            const Inference& inference);

}  // namespace ptmon::inference
