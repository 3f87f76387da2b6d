// Writes what `perf record` would have written for a simulation.
#pragma once

#include "tests/support/pt/simulation.h"

namespace ptmon::testing {

struct MemorySample {
  uint64_t instruction;
  uint64_t address;
  uint64_t weight;
  uint64_t data_source;
};

struct FileShape {
  bool is_piped = false;
  size_t piece_bytes = SIZE_MAX;  // perf empties a ring in pieces
  size_t overlap_bytes = 0;       // as snapshots of one ring have
  size_t lost_piece = SIZE_MAX;
  std::vector<MemorySample> samples = {};
};

std::string perf_file_of(const SteppedRun& run, const Simulation& simulation,
                         const FileShape& shape = {});

}  // namespace ptmon::testing
