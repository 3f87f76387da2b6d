// The commands of `ptmon`. All throw Error, and those that return a number return the exit status.
#pragma once

#include <cstdint>
#include <filesystem>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace ptmon::cli {

struct HuntArguments {
  std::vector<std::string> command;
  std::string folder;
  double time = 60;  // seconds
  std::optional<uint64_t> runs;
  double hang = 0;  // 0 if it is not given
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

// ptmon run. Returns the program's exit status, or dies by the signal that killed it.
int run_monitored(const std::string& folder, const std::vector<std::string>& command);

void print_dump_path(int pid, bool failed);

// ptmon status. A pid of 0 stands for every monitored process.
void print_status(int pid, std::string_view form,
                  const std::vector<std::filesystem::path>& folders);

// Tries every source for real. Throws Error if not even a dump can be made.
int run_doctor();
// Runs the known loop. `ptmon doctor` starts itself under the library with this hidden flag.
inline constexpr std::string_view kTrialSubjectFlag = "--as-subject";
int act_as_trial_subject();

struct AuditArguments {
  std::string binary;
  std::string site;
  std::string format = "text";
  std::vector<std::string> assert_functions;
  std::vector<std::string> debug_folders;
  unsigned depth = 3;
  bool only_summary = false;
};

void print_audit(const AuditArguments& arguments);

// Sets PTMON_FIX for a site in a program that is about to run.
void set_fix_site(const std::string& program, const std::string& site);

}  // namespace ptmon::cli
