#pragma once

#include <filesystem>
#include <memory>
#include <string>
#include <vector>

#include "common/progress.h"
#include "localizer/evidence/accesses.h"
#include "localizer/runs/run_reader.h"

namespace ptmon::localizer {

// A process is one run, however many dumps it left. It failed if any of them says so.
struct Runs {
  std::vector<AnalyzedRun> failed;  // oldest first; those outside the sample are outlines
  // Only their accesses. Live dumps are here too, since a service that never exits has no others.
  std::vector<std::shared_ptr<const AnalyzedRun>> passing;
  // Runs that a hunt has made around a failure, for the statistical methods. They count neither as
  // failed nor as passed.
  std::vector<AnalyzedRun> companions;
  // Passing runs of any program with the same functions, such as a unit test.
  std::vector<std::shared_ptr<const AnalyzedRun>> reference;
  size_t passed = 0;
  size_t passing_left_out = 0;  // of the sample
  std::vector<std::string> warnings;

  [[nodiscard]] size_t examined_failures() const;
};

// Which of a hunt's dumps to decode. They are large, and only some methods read the passing ones.
// Companions are small, and come with the failed ones.
enum class HuntDumps { kNone, kFailed, kAll };

struct LoadOptions {
  static constexpr size_t kDefaultSample = 256;

  HuntDumps hunt_dumps = HuntDumps::kAll;
  // With more failed runs than this, or more passing ones, only some are decoded; see
  // choose_sample. 0 is no limit.
  size_t sample = kDefaultSample;
  Progress progress = {};
};

// Folders are searched to any depth. A file that cannot be used leaves a warning; if none can, or a
// path does not exist, it throws Error.
Runs load_runs(const std::vector<std::filesystem::path>& paths, RunReader& reader,
               const LoadOptions& options = {});

}  // namespace ptmon::localizer
