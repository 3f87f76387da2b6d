#pragma once

#include <deque>
#include <span>

#include "common/progress.h"
#include "localizer/runs/run_reader.h"

namespace ptmon::localizer {

// Decodes dumps on all cores, into the Catalog of one RunReader. Each is decoded as if it were the
// only one, so the numbers in the Catalog do not depend on which core was faster.
class ReaderPool {
 public:
  enum class Depth { kOutline, kWhole };

  explicit ReaderPool(RunReader& owner) : owner_(owner) {}

  // One result for each file. A file that cannot be used leaves a warning instead. Keep the dumps
  // of one build together, since a worker closes the binaries of the one before.
  std::vector<std::optional<AnalyzedRun>> decode(std::span<const std::filesystem::path> files,
                                                 Depth depth, Stage& stage,
                                                 std::vector<std::string>& warnings);

 private:
  RunReader& owner_;
  std::deque<RunReader> workers_;
};

}  // namespace ptmon::localizer
