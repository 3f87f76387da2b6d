#pragma once

#include <gtest/gtest.h>

#include <filesystem>
#include <sstream>

#include "tests/support/child.h"
#include "tests/support/pt/addresses.h"

namespace ptmon::testing {

// By thread id, from perf's own decoder.
inline std::map<uint32_t, Addresses> instructions_by_perf(const std::filesystem::path& file) {
  const Outcome outcome =
      run({"/usr/bin/perf", "script", "-i", file, "--itrace=i1ie", "-G", "-F", "tid,ip"},
          {{"HOME", file.parent_path()}});
  EXPECT_EQ(outcome.status, 0) << outcome.errors;
  std::map<uint32_t, Addresses> threads;
  std::istringstream lines(outcome.output);
  uint32_t tid = 0;
  for (uint64_t address = 0; lines >> std::dec >> tid >> std::hex >> address;)
    threads[tid].push_back(address);
  EXPECT_TRUE(lines.eof()) << "perf reports an error in the trace";
  return threads;
}

}  // namespace ptmon::testing
