// The ways to run a program that the benchmarks compare.
#pragma once

#include "bench/harness.h"

namespace ptmon::bench {

inline testing::Command joined(testing::Command first, const testing::Command& rest) {
  first.insert(first.end(), rest.begin(), rest.end());
  return first;
}

struct Tool {
  std::string name;
  testing::Command prefix = {};
  testing::Environment environment = {};
  bool is_slow = false;  // so it gets less work

  [[nodiscard]] testing::Command around(const testing::Command& command) const {
    return joined(prefix, command);
  }
};

// The first is native against native, which shows the method's own error.
inline std::vector<Tool> compared_tools(const fs::path& scratch) {
  return {{"native"},
          {"ptmon", {}, monitored(scratch / "dumps")},
          // Its child must not outlive it.
          {"perf record",
           {"perf", "record", "--quiet", "--no-buildid", "--no-buildid-cache", "--no-bpf-event",
            "-o", scratch / "perf.data", "--", "setpriv", "--pdeathsig", "KILL"}},
          {"Helgrind",
           {"valgrind", "--tool=helgrind", "--vgdb=no", "--fair-sched=yes", "--log-file=/dev/null"},
           {},
           true}};
}

// Lets the program fail once, which leaves a plan in `dumps`.
inline void leave_plan(const fs::path& dumps, const testing::Command& failing) {
  testing::run(joined({kPtmon, "run", "--dir", dumps, "--"}, failing));
  if (!fs::exists(dumps / "watch.plan")) throw std::runtime_error(failing[0] + " left no plan");
}

// The folder must hold a dump of the program.
inline void plan_for_variable(const fs::path& dumps, const std::string& variable) {
  checked(testing::run({kPtLocalize, "plan", dumps, "--variable", variable}), "pt-localize plan");
}

}  // namespace ptmon::bench
