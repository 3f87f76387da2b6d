// Where entry and exit probes leave their values.
#pragma once

#include <array>
#include <atomic>

#include "common/format/calls.h"
#include "lab/protocol/event.h"

namespace ptmon::lab {

// Followed by `variables` words for the entry, and as many for the exit.
struct LoggedCall {
  SiteKey function;  // its entry; 0 until the rest is there
  SiteKey caller;
  uint32_t thread;
  uint32_t order;
  uint32_t entered;  // as counts of the trace's events
  uint32_t left;
  uint32_t known_at_entry;
  uint32_t known_at_exit;
  uint32_t variables;
  format::CallEnd end;

  static constexpr size_t kWords = 6;
};
static_assert(sizeof(LoggedCall) == 8 * LoggedCall::kWords);

struct CallLog {
  static constexpr size_t kMostWords = size_t{8} << 20;

  std::atomic<uint64_t> used;  // may pass the end
  std::array<uint64_t, kMostWords> words;
};

}  // namespace ptmon::lab
