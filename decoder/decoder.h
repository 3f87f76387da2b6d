// The decoder turns a dump or a perf.data into a Timeline. It gives only what was recorded. Guesses
// about the rest are the work of localizer/inference.
//
// A dump goes through these stages, in this order:
// - dump/ parses and checks the records, and gives each recorded call a time interval.
// - snapshot/ joins the dump with its binaries, and so can unwind stacks and name code and data.
// - pt/ decodes Intel PT to paths, and addresses/ recovers the data addresses along them.
// - events/ makes events of watchpoint hits, a plan's probes, samples, traced accesses and calls.
//   For a hunt's dump, probe_log/ makes them of the probed accesses.
// - failure.h describes how the run ended.
// perf/ reads and writes perf.data, and shares the PT decoder.
//
// A dump is untrusted input. Damage is an Error or a note, and a missing binary only costs names.
// Every Timeline that is returned has passed Timeline::check_invariants.
//
// All of it runs offline. A Decoder is for one thread at a time, though it may start more to decode
// a trace. To use several cores, give each a Decoder with the same BinaryFinder, and merge their
// Catalogs (see localizer/runs/reader_pool.h).
#pragma once

#include <utility>

#include "common/model/timeline.h"
#include "decoder/perf/export.h"
#include "decoder/perf/recording.h"
#include "decoder/pt/decode.h"
#include "decoder/snapshot/binaries.h"

namespace ptmon::decoder {

class ObjectTable;
class Snapshot;

// All Timelines of one Decoder share its Catalog.
class Decoder {
 public:
  explicit Decoder(symbols::SearchPaths places = {})
      : Decoder(std::make_shared<BinaryFinder>(std::move(places))) {}
  explicit Decoder(std::shared_ptr<BinaryFinder> finder) : binaries_(std::move(finder)) {}

  Timeline decode(const Dump& dump, const pt::Limits& limits = {});
  Timeline decode(perf::Recording recording, const pt::Limits& limits = {});

  // Only how and where a failed run failed, with that thread's stack. It has no events.
  Timeline outline(const Dump& dump);

  // For a caller that goes on to analyse the process after decode_dump. The time limit starts here.
  Snapshot snapshot_of(const Dump& dump);

  // For each dump. Past it, a Timeline has what was known by then, and its limits say so.
  void set_time_limit(Seconds limit) { time_limit_ = limit; }
  [[nodiscard]] Seconds time_limit() const { return time_limit_; }

  // See perf/export.h.
  perf::Export export_recording(const Dump& dump, const std::string& vdso_path);

  [[nodiscard]] const Catalog& catalog() const { return catalog_; }

  [[nodiscard]] const std::shared_ptr<BinaryFinder>& finder() const { return binaries_.finder(); }
  Catalog take_catalog() { return std::exchange(catalog_, {}); }
  Catalog::Numbers absorb(const Catalog& other) { return catalog_.absorb(other); }
  void close_binaries_but_those_of(const Dump& dump) { binaries_.close_all_but_those_of(dump); }

  // About binaries that are missing or are another build, once for each.
  std::vector<std::string> take_warnings() { return finder()->take_warnings(); }
  [[nodiscard]] bool lacks_binaries() const { return finder()->lacks_any(); }

 private:
  Binaries binaries_;
  Catalog catalog_;
  Seconds time_limit_ = kDefaultTimeLimit;
};

// What Decoder::decode does, for a caller that needs the Snapshot and the ObjectTable afterwards.
// The Timeline must be empty, and the table must have been made over its `objects`.
void decode_dump(Snapshot& snapshot, ObjectTable& objects, Timeline& timeline,
                 const pt::Limits& limits = {});

}  // namespace ptmon::decoder
