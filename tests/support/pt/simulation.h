// Plays a stepped run on two simulated processors with Intel PT.
#pragma once

#include "tests/support/pt/pt_encoder.h"
#include "tests/support/pt/stepper.h"

namespace ptmon::testing {

// With a counter that has outgrown the 56 bits of a TSC packet.
inline constexpr uint64_t kFirstTsc = (uint64_t{1} << 56) + 1'000'000;
inline constexpr decoder::pt::Clock kClock{.zero = 5'000, .multiplier = 1 << 9, .shift = 10};

struct Setting {
  bool is_per_cpu = false;
  PtOptions packets = {};
  size_t ring_bytes = SIZE_MAX;  // only the last so many survive
  bool overflows = false;        // once in each slice
  unsigned seed = 1;
};

struct Slice {
  uint32_t tid;
  uint32_t cpu;
  uint64_t first_tsc;
  uint64_t last_tsc;
};

struct Simulation {
  decoder::pt::Trace trace;
  std::vector<Slice> slices;
  std::map<uint32_t, std::vector<uint64_t>> times;  // of each step, by thread
};

Simulation simulate(const SteppedRun& run, const Setting& setting);

}  // namespace ptmon::testing
