// The driver's side of the probes, which are calls into the library before memory accesses.
//
// Each module is disassembled once (module_code.h). For each kind of Probing it gets a patch file
// with instrumented copies of its functions (rewriter.h), which the library maps and applies in
// memory as the module loads. A survey run probes every site and reports those that touch shared
// memory. Later runs trace only these, and as quiet sites, at which threads are not switched, those
// that the survey saw too seldom to judge.
//
// A module keeps its number for a whole hunt and its replays, so a SiteKey does too. The set of
// shared sites only grows. Everything here runs in the driver, and throws Error.
#pragma once

#include <filesystem>
#include <memory>
#include <set>
#include <string>
#include <utility>
#include <vector>

#include "lab/model/run.h"
#include "lab/probes/module_choice.h"
#include "lab/probes/probed_module.h"

namespace ptmon::lab {

struct ProbeCounts {
  size_t sites = 0;
  size_t shared = 0;
  size_t trapped = 0;  // in the survey, for want of room for a jump
};

class ProbeServer {
 public:
  // `more_modules` are probed besides the executable and its non-system libraries: each is a path,
  // or the beginning of a file name. Patch files go to `scratch`.
  ProbeServer(std::vector<std::string> more_modules, std::filesystem::path scratch)
      : choice_(std::move(more_modules)), folder_(std::move(scratch)) {}

  // `begin_run` needs a zeroed mailbox. `serve` answers a request, and is false if none waits.
  void begin_run(ProbeMailbox& mailbox, Probing probing);
  bool serve(ProbeMailbox& mailbox);
  // Returns the run's modules, and takes in a survey's result, however the process ended.
  std::vector<LoadedModule> end_run(ProbeMailbox& mailbox);

  [[nodiscard]] const std::set<SiteKey>& shared_sites() const { return shared_; }
  // Takes effect from the next run on. Sites that are no probes are ignored.
  void add_shared_sites(const std::set<SiteKey>& sites);

  // For a replay, before its first run: gives modules the numbers that they had in the hunt.
  void adopt_numbers(const std::vector<LoadedModule>& modules);

  // Null unless a run with kValues has probed that entry. Addresses are those in the file.
  [[nodiscard]] const ProbedFunction* function_at(SiteKey entry) const;

  [[nodiscard]] ProbeCounts counts() const;
  // The names in `more_modules` that no run has loaded.
  [[nodiscard]] std::vector<std::string> unmatched_modules() const { return choice_.unmatched(); }
  std::vector<std::string> take_warnings() { return std::exchange(warnings_, {}); }

 private:
  struct Module {
    uint32_t number = 0;
    std::string path;
    format::BuildId build_id;  // a hash of the code, if the file has none
    bool is_wanted = false;
    std::unique_ptr<ProbedModule> probes;
  };

  uint32_t number_for(const std::string& path, const format::BuildId& build_id);
  Module& module_in(const ModuleSlot& slot);
  void read_code(Module& module);
  void answer(ModuleSlot& slot);
  void warn(const std::string& text);

  ModuleChoice choice_;
  std::filesystem::path folder_;
  Probing probing_ = Probing::kTrace;
  std::map<uint32_t, Module> modules_;
  // By the name and the build id that the library reports. Several names may lead to one file.
  std::map<std::pair<std::string, format::BuildId>, uint32_t> numbers_;
  std::vector<LoadedModule> adopted_;
  uint32_t last_number_ = 0;
  uint32_t site_count_ = 0;
  std::set<SiteKey> shared_;
  std::set<SiteKey> promised_;  // shared sites in modules that are not read yet
  std::set<std::string> warned_;
  std::vector<std::string> warnings_;
};

}  // namespace ptmon::lab
