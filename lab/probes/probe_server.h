// The driver's side of the probes: chooses modules, builds their patches, and keeps what is known
// about their sites. Everything here throws Error.
#pragma once

#include <filesystem>
#include <memory>
#include <set>
#include <string>
#include <vector>

#include "lab/protocol/probe_desk.h"
#include "lab/run.h"

namespace ptmon::lab {

enum class Probing : uint8_t {
  kNone,    // hooks only
  kSurvey,  // every access, to find the sites that touch shared memory. Threads run freely
  kTrace,   // the shared sites; and as quiet ones, those that the survey saw seldom or never
  kShared,  // the shared sites alone
  kTraps,   // the same with traps alone, so that a debugger's breakpoints are safe anywhere
  kAll,     // every access is traced
  kValues,  // kTrace, and the variables of functions at their entries and exits
  kSteps,   // kTrace, and every instruction, for execution suppression
};

struct ProbeCounts {
  size_t sites = 0;
  size_t shared = 0;
  size_t trapped = 0;  // in the survey, for want of room for a jump
};

class ProbeServer {
 public:
  // `more_modules` are probed besides the executable and its non-system libraries: each is a path,
  // or the beginning of a file name. Patch files go to `scratch`.
  ProbeServer(std::vector<std::string> more_modules, std::filesystem::path scratch);
  ~ProbeServer();

  // The desk is zeroed. `serve` answers a waiting request, if there is one, and says so.
  void begin_run(ProbeDesk& desk, Probing probing);
  bool serve(ProbeDesk& desk);
  // Takes in a survey's result, however the process ended.
  std::vector<LoadedModule> end_run(ProbeDesk& desk);

  [[nodiscard]] const std::set<SiteKey>& shared_sites() const;
  // From the next run on. Sites that are no probes are ignored.
  void add_shared_sites(const std::set<SiteKey>& sites);

  // For a replay, before its first run: gives modules the numbers that they had in the hunt.
  void adopt_numbers(const std::vector<LoadedModule>& modules);

  // Null unless a run with kValues has probed that entry. Addresses are those in the file.
  [[nodiscard]] const ProbedFunction* function_at(SiteKey entry) const;

  [[nodiscard]] ProbeCounts counts() const;
  // Those of `more_modules` that no run has loaded.
  [[nodiscard]] std::vector<std::string> unmatched_modules() const;
  std::vector<std::string> take_warnings();

 private:
  class State;
  std::unique_ptr<State> state_;
};

}  // namespace ptmon::lab
