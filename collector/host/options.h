#pragma once

#include <cstdint>

#include "common/format/dump.h"
#include "common/os/text.h"

namespace ptmon::collector {

struct Options {
  static constexpr uint32_t kAllSources = ~uint32_t{0};
  static constexpr uint32_t kUnset = ~uint32_t{0};

  os::Path folder;            // empty for the user's default folder
  uint32_t max_dumps = 1000;  // for both, zero is no limit
  uint32_t max_folder_mb = 1024;
  uint32_t budget_ppm = 10'000;
  uint32_t plan_budget_ppm = kUnset;  // by default twice the budget
  uint32_t sources = kAllSources;
  uint32_t pt_ring_kb = 256;
  os::Message pt_filter;  // a list of modules

  bool recover = true;
  bool recover_first = false;  // before a handler of the host's
  uint32_t recover_ms = 500;
  uint32_t recover_depth = 3;
  os::Message assert_functions;  // both are lists, with commas
  os::Message fix_sites;

  // One line for each variable that was not understood, and so kept its default.
  os::Message complaints;

  [[nodiscard]] bool wants(format::Source source) const { return (sources & source) != 0; }
  [[nodiscard]] bool names(format::Source source) const {
    return sources != kAllSources && wants(source);
  }
  [[nodiscard]] bool names_perf_events() const {
    return sources != kAllSources && (sources & ~uint32_t{format::kSync | format::kProbe}) != 0;
  }
  // Without the rings, nothing would show which memory is freed and which locks are held.
  [[nodiscard]] bool recovers() const { return recover && recover_ms > 0 && wants(format::kSync); }
};

// Reads the PTMON_ variables from a null-terminated array. Hosts replace getenv, so it is not used.
void parse_options(const char* const* environment, Options& options);

}  // namespace ptmon::collector
