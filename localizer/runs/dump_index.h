// Which dumps there are, and what can be told of each without its binaries.
#pragma once

#include <filesystem>
#include <string>
#include <vector>

#include "common/progress.h"
#include "decoder/snapshot/binaries.h"

namespace ptmon::localizer {

struct IndexedDump {
  std::filesystem::path path;
  uint64_t bytes = 0;  // without compression, since it stands for the cost of decoding
  format::Process process;
  format::BuildId build_id;
  bool was_outlived = false;  // the process went on from this failure
  bool had_plan = false;
  bool has_accesses = false;  // that hardware recorded
  bool is_hunted = false;
  bool is_companion = false;

  [[nodiscard]] bool has_failed() const { return process.verdict == format::Verdict::kFailed; }
};

// By path. Folders are searched to any depth. A file that cannot be used leaves a warning; if none
// can, or a path does not exist, it throws Error.
std::vector<IndexedDump> index_dumps(const std::vector<std::filesystem::path>& paths,
                                     decoder::BinaryFinder& finder, const Progress& progress,
                                     std::vector<std::string>& warnings);

}  // namespace ptmon::localizer
