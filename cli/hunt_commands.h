// `ptmon hunt`, `ptmon isolate` and `ptmon replay`. Each returns the exit status, or throws Error.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

namespace ptmon::cli {

struct HuntArguments {
  std::vector<std::string> command;
  std::string folder;
  double time = 60;  // seconds
  double hang = 0;   // 0 if it is not given
  std::vector<std::string> modules;
  std::string oracle;
  std::vector<int> ok_statuses;
  std::string input = "/dev/null";
  uint64_t seed = 1;
  size_t companions = 16;
  unsigned distance = 4;
  std::vector<std::string> failure_functions;
  bool only_traces = false;
};

struct ReplayArguments {
  std::string folder;
  bool uses_gdb = false;
  std::vector<std::string> gdb_options;
};

int run_hunt(const HuntArguments& arguments);
int run_isolate(const HuntArguments& arguments);
int run_replay(const ReplayArguments& arguments);

}  // namespace ptmon::cli
