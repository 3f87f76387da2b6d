#pragma once

#include "lab/runtime/stepping/flow.h"

namespace ptmon::lab::runtime {

// Made on first use. Null without memory.
inline Flow* flow_of_this_thread() {
  [[gnu::tls_model("initial-exec")]] static constinit thread_local Flow* flow = nullptr;
  if (flow == nullptr) flow = reinterpret_cast<Flow*>(os::map_pages(sizeof(Flow)));
  if (flow == nullptr) stepping_log().summary.is_out_of_memory = true;
  return flow;
}

}  // namespace ptmon::lab::runtime
