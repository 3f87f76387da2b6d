// What the tests of branch traces share.
#pragma once

#include "common/model/path.h"
#include "tests/support/pt/addresses.h"
#include "tests/support/pt/perf_file.h"

namespace ptmon::testing {

inline const SteppedRun& stepped() {
  static const SteppedRun run = step_through(PTMON_BUILD "/tests/subjects/branchy");
  return run;
}

struct DecodedThread {
  Addresses addresses;
  std::vector<Interval> times;
};

inline DecodedThread instructions_of(const BranchTrace& trace, uint32_t tid) {
  DecodedThread thread;
  for (const Path& path : trace.paths) {
    for (size_t i = 0; path.tid == tid && i < path.blocks.size(); ++i) {
      uint64_t address = path.blocks[i].address();
      for (unsigned left = path.blocks[i].instructions(); left > 0; --left) {
        thread.addresses.push_back(address);
        thread.times.push_back(path.time_of(i));
        const x86::Instruction& instruction = stepped().code.at(address);
        address = instruction.target != 0 ? instruction.target : instruction.end();
      }
    }
  }
  return thread;
}

}  // namespace ptmon::testing
