#pragma once

#include "collector/helper/helper_thread.h"

namespace ptmon::collector {

// Serves the control socket, the doorbell, the perf rings and the tick, until `link.stopping`.
// If it cannot go on it notes why and returns.
void run_event_loop(HelperLink& link) noexcept;

}  // namespace ptmon::collector
