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

// The thousandth dump of one bug says nothing new, and costs as much to decode as the first.
using Dumps = std::vector<const IndexedDump*>;

inline constexpr uint64_t kSampleBytesPerDump = uint64_t{1} << 20;

// Of every kind it takes the latest dump and the most telling one. It then goes round the kinds
// until it has `size` dumps, or kSampleBytesPerDump times that many bytes. Dumps from under a plan
// tell most, then those with recorded accesses, then the later ones.
Dumps choose_sample(std::vector<Dumps> kinds, size_t size);

}  // namespace ptmon::localizer
