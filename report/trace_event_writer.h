// The Trace Event JSON format, as Perfetto imports it. Times are nanoseconds from the start.
#pragma once

#include <cstdint>
#include <nlohmann/json.hpp>
#include <set>
#include <string>
#include <string_view>

namespace ptmon::report {

// Events become text as they arrive: a tree of them all would take several times the memory.
class TraceEventWriter {
 public:
  using Json = nlohmann::ordered_json;
  using Track = uint32_t;

  struct Slot {
    Track track = 0;
    uint64_t begin = 0;
    uint64_t length = 0;
  };

  TraceEventWriter(uint32_t pid, const std::string& process_name);

  // Tracks are listed in the order of these calls. The viewer shows `tid` after the name; if it is
  // 0 or taken, a number that no thread can have stands in.
  Track add_track(const std::string& name, uint32_t tid = 0);

  // The slots of one track must not overlap.
  void add_slice(const Slot& slot, std::string_view category, const std::string& name, Json args);

  // Both slots must have slices, and `from` must be the earlier. Perfetto keeps no arguments of an
  // arrow, so the name has to say everything.
  void add_arrow(const Slot& from, const Slot& to, std::string_view category,
                 const std::string& name);

  std::string finish() &&;

 private:
  static constexpr uint32_t kBeyondTids = 5'000'000;  // Linux stops at 2^22

  void add_metadata(Track track, std::string_view name, Json args);
  void append(const Json& event);

  uint32_t pid_;
  std::set<Track> tracks_;
  uint64_t arrows_ = 0;
  std::string text_;
};

}  // namespace ptmon::report
