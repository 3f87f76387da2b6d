#pragma once

#include <filesystem>
#include <memory>
#include <string>
#include <utility>
#include <vector>

#include "analysis/symbols/places.h"
#include "common/model/catalog.h"
#include "common/model/timeline.h"
#include "decoder/dump/dump.h"
#include "decoder/perf/export.h"
#include "decoder/perf/recording.h"
#include "decoder/pt/decode.h"

namespace ptmon::decoder {

class Binaries;
class BinaryFinder;
class ObjectTable;
class Snapshot;

// Turns dumps into Timelines that share one Catalog. For one thread at a time.
class Decoder {
 public:
  explicit Decoder(symbols::Places places = {});
  explicit Decoder(std::shared_ptr<BinaryFinder> finder);
  ~Decoder();

  Timeline decode(const Dump& dump, const pt::Limits& limits = {});
  Timeline decode(perf::Recording recording, const pt::Limits& limits = {});

  // Of a failed run, only how and where it failed, with that thread's stack. It has no events, and
  // nothing about what fed the failure.
  Timeline outline(const Dump& dump);

  // For a caller that goes on to analyse the process after decode_dump. The time limit starts here.
  Snapshot snapshot_of(const Dump& dump);

  // For each dump. Past it, a Timeline has what was known by then, and its limits say so.
  void set_time_limit(Seconds limit) { time_limit_ = limit; }
  [[nodiscard]] Seconds time_limit() const { return time_limit_; }

  // See perf/export.h.
  perf::Export export_recording(const Dump& dump, const std::string& vdso_path);

  [[nodiscard]] const Catalog& catalog() const { return catalog_; }

  // For working on several cores; see localizer/runs/reader_pool.h.
  [[nodiscard]] const std::shared_ptr<BinaryFinder>& finder() const { return finder_; }
  Catalog take_catalog() { return std::exchange(catalog_, {}); }
  Catalog::Numbers absorb(const Catalog& other) { return catalog_.absorb(other); }
  void close_binaries_but_those_of(const Dump& dump);

  // About binaries that are missing or are another build, once for each.
  std::vector<std::string> take_warnings();
  [[nodiscard]] bool lacks_binaries() const;

 private:
  std::shared_ptr<BinaryFinder> finder_;
  std::unique_ptr<Binaries> binaries_;
  Catalog catalog_;
  Seconds time_limit_ = kDefaultTimeLimit;
};

// Fills an empty Timeline, whose `objects` the table keeps.
void decode_dump(Snapshot& snapshot, ObjectTable& objects, Timeline& timeline,
                 const pt::Limits& limits = {});

}  // namespace ptmon::decoder
