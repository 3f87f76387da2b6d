#pragma once

#include <filesystem>
#include <memory>
#include <string>
#include <vector>

#include "decoder/catalog.h"
#include "decoder/dump.h"
#include "decoder/perf/export.h"
#include "decoder/perf/recording.h"
#include "decoder/pt/decode.h"
#include "decoder/timeline.h"

namespace ptmon::decoder {

class Binaries;

// Turns dumps into Timelines that share one Catalog. For one thread at a time.
class Decoder {
 public:
  // `folders` hold binaries and debug files that are not where the process had them.
  explicit Decoder(std::vector<std::filesystem::path> folders = {});
  ~Decoder();

  Timeline decode(const Dump& dump, const pt::Limits& limits = {});
  Timeline decode(perf::Recording recording, const pt::Limits& limits = {});

  // See perf/export.h.
  perf::Export export_recording(const Dump& dump, const std::string& vdso_path);

  [[nodiscard]] const Catalog& catalog() const { return catalog_; }

  // About binaries that are missing or are another build, once for each.
  std::vector<std::string> take_warnings();
  [[nodiscard]] bool lacks_binaries() const;

 private:
  std::unique_ptr<Binaries> binaries_;
  Catalog catalog_;
};

}  // namespace ptmon::decoder
