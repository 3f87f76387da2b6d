// What the benchmarks that run programs have in common.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdio>
#include <filesystem>
#include <stdexcept>
#include <vector>

#include "tests/support/child.h"

namespace ptmon::bench {

namespace fs = std::filesystem;

inline constexpr const char* kPtmon = PTMON_BUILD "/bin/ptmon";
inline constexpr const char* kPtLocalize = PTMON_BUILD "/bin/pt-localize";

inline testing::Environment monitored(const fs::path& dumps, testing::Environment more = {}) {
  more.insert({{"LD_PRELOAD", PTMON_BUILD "/lib/libptmon.so"}, {"PTMON_DIR", dumps}});
  return more;
}

inline testing::Outcome checked(testing::Outcome outcome, const std::string& name) {
  if (outcome.status == 0) return outcome;
  throw std::runtime_error(name + " ended with status " + std::to_string(outcome.status) + ": " +
                           outcome.errors);
}

inline double percentile(std::vector<double> values, double share) {
  std::ranges::sort(values);
  return values.at(
      static_cast<size_t>(std::lround(share * static_cast<double>(values.size() - 1))));
}
inline double median(const std::vector<double>& values) { return percentile(values, 0.5); }

inline double megabytes(uint64_t bytes) { return static_cast<double>(bytes) / 1e6; }

// Calls `measure` with a folder that is removed afterwards. Returns the exit status.
template <typename Measure>
int run_in_scratch(Measure measure) {
  setvbuf(stdout, nullptr, _IOLBF, 0);
  std::error_code error;
  std::string scratch = fs::temp_directory_path(error) / "ptmon-bench-XXXXXX";
  if (mkdtemp(scratch.data()) == nullptr) {
    std::perror(scratch.c_str());
    return 2;
  }
  int status = 0;
  try {
    measure(fs::path(scratch));
  } catch (const std::exception& failure) {
    std::fprintf(stderr, "%s\n", failure.what());
    status = 2;
  }
  fs::remove_all(scratch, error);
  return status;
}

}  // namespace ptmon::bench
