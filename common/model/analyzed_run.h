#pragma once

#include "common/model/inference.h"
#include "common/model/timeline.h"

namespace ptmon {

// What one run recorded, and apart from that what has been inferred about it.
struct AnalyzedRun : Timeline {
  Inference inference = {};

  // Whether the failure is a hang, however the process ended.
  [[nodiscard]] bool has_hung() const { return inference.stall || (failure && failure->is_hang); }

  // The thread whose hang a watchdog has reported, or 0.
  [[nodiscard]] ThreadId stalled_thread() const {
    return inference.stall ? inference.stall->thread : 0;
  }

  // The call in which the thread to blame for the failure is blocked.
  [[nodiscard]] std::optional<Wait> blamed_wait() const {
    if (inference.stall) return inference.stall->wait;
    return failure ? failure->wait : std::nullopt;
  }
};

}  // namespace ptmon
