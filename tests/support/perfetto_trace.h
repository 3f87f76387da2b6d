// Reads Trace Event JSON by the rules of Perfetto's importer, and fails the test where that would
// drop, nest or turn round anything.
#pragma once

#include <cstdint>
#include <nlohmann/json.hpp>
#include <string>
#include <vector>

namespace ptmon::testing {

struct TraceSlice {
  std::string track;
  std::string category;
  std::string name;
  int64_t begin = 0;  // in nanoseconds
  int64_t end = 0;
  nlohmann::json args;
};

class PerfettoTrace {
 public:
  explicit PerfettoTrace(const std::string& text);

  [[nodiscard]] const std::vector<std::string>& tracks() const { return tracks_; }

  // In order of time.
  [[nodiscard]] std::vector<TraceSlice> slices(const std::string& category) const;
  [[nodiscard]] std::vector<std::string> names_on(const std::string& track) const;

  // As "T1 write x -> T2 read x: exact pair", in order of their ends.
  [[nodiscard]] std::vector<std::string> arrows(const std::string& category) const;

 private:
  struct Arrow {
    std::string category;
    std::string name;
    size_t from;
    size_t to;
  };

  std::vector<std::string> tracks_;
  std::vector<TraceSlice> slices_;
  std::vector<Arrow> arrows_;
};

}  // namespace ptmon::testing
