// Runs the program once under libptmon-lab.so, and returns what it did as a Run.
//
// The runner writes the schedule into the shared arena (lab/protocol/arena.h) and starts the
// program. While that runs, it builds the patches that the library asks for (lab/probes), and tells
// the scheduler when the running thread is stuck where no hook sees it (watchdog.h). Then it reads
// the trace out of the arena (results.h).
//
// No process of a run outlives it, and addresses are the same in every run. The runner is for one
// thread, and takes over SIGCHLD, SIGINT, SIGTERM and SIGHUP while it exists.
#pragma once

#include <filesystem>
#include <memory>
#include <set>
#include <string>
#include <vector>

#include "common/os/syscall.h"
#include "lab/model/run.h"
#include "lab/probes/probe_server.h"
#include "lab/protocol/schedule.h"

namespace ptmon::lab {

struct Arena;
class SignalWatch;
struct Launch;

inline constexpr uint64_t kNoLimit = UINT64_MAX / 4;

// The program, and how to tell that it has failed.
struct Subject {
  std::vector<std::string> command;
  std::filesystem::path folder = {};          // to run it in; empty for our own
  std::filesystem::path input = "/dev/null";  // read afresh by each run
  std::vector<std::string> modules = {};      // to probe besides the usual ones
  std::set<int> ok_statuses = {};             // besides 0
  std::string oracle = {};  // a shell command that reads the output, and fails if that is wrong
};

// Times are nanoseconds.
struct Trial {
  bool is_native = false;  // without the library
  Probing probing = Probing::kTrace;
  SteppingConfig stepping = {};  // for Probing::kSteps
  Schedule schedule = {};
  bool uses_virtual_time = false;  // see RunConfig
  uint64_t hold_timeout = 0;
  std::vector<StepKey> marks = {};
  std::set<SiteKey> usual_timeouts = {};

  // Real time after which the run has hung. Neither limit counts time while a thread was held.
  uint64_t hang_after = kNoLimit;
  // The same on the scheduler's clock. With it, a run in which every thread waits ends at once.
  uint64_t early_hang_after = kNoLimit;
  uint64_t cut_short_at = kNoLimit;  // CLOCK_MONOTONIC

  bool keeps_output = false;
  std::vector<std::string> debugger = {};  // gdb and its options
};

// The user has asked us to stop. Every process has ended.
struct Interrupted {
  int signal;
};

class Runner {
 public:
  // Both throw Error, and `run` throws Interrupted too. One Runner at a time.
  Runner(Subject subject, std::filesystem::path library);
  ~Runner();
  Run run(const Trial& trial);

  [[nodiscard]] ProbeServer& probes() { return *probes_; }
  [[nodiscard]] const Subject& subject() const { return subject_; }
  // The file with the last run's standard output, if that was kept.
  [[nodiscard]] std::filesystem::path output() const { return scratch_ / "output"; }

 private:
  [[nodiscard]] Launch launch_for(const Trial& trial) const;
  void prepare_arena(const Trial& trial);
  void watch(const Trial& trial, Run& run);
  [[nodiscard]] bool is_output_right(uint64_t limit) const;

  Subject subject_;
  std::filesystem::path library_;
  std::filesystem::path scratch_;
  os::Descriptor arena_file_;
  Arena* arena_ = nullptr;
  std::unique_ptr<ProbeServer> probes_;
  std::unique_ptr<SignalWatch> signals_;
};

}  // namespace ptmon::lab
