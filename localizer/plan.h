// Chooses what later runs record: the targets of the four debug registers, and the variables whose
// accesses get probes.
#pragma once

#include <filesystem>
#include <string>
#include <vector>

#include "localizer/localize.h"

namespace ptmon::localizer {

struct PlannedTarget {
  enum class Role : uint8_t { kVariable, kSecondWord, kReader, kWriter };

  format::Target target;
  Role role = Role::kVariable;
  LocationId location = kNoLocation;
  SiteId site = kNoSite;  // of the read, or for kWriter of the write
};

// A variable to put probes on, in every object of its type.
struct WantedVariable {
  std::string name;    // empty if it is to be named by its field or its first read
  uint64_t field = 0;  // its locksets::Name, if it has one
  std::optional<int64_t> offset_in_block = {};
  bool may_be_freed = false;
  // The instructions and calls that a failure has shown to access it.
  std::vector<SiteId> reads = {};
  std::vector<SiteId> writes = {};
  std::vector<SiteId> frees = {};
};

struct ProbedVariable {
  struct Site {
    format::PlanSite head;
    std::vector<std::byte> bytes;
  };

  std::string name;
  std::vector<Site> sites = {};
  size_t unsafe_sites = 0;  // left out, since their module has restartable sequences
};

struct ProgramPlan {
  format::BuildId build_id;
  std::string program;
  const AnalyzedRun* latest_run = nullptr;
  std::vector<PlannedTarget> targets;
  size_t waiting = 0;                       // locations that did not fit
  std::vector<WantedVariable> wanted = {};  // the most promising first
  std::vector<ProbedVariable> variables = {};
  std::vector<std::string> unprobed = {};  // variables whose sites did not fit

  [[nodiscard]] bool is_empty() const { return targets.empty() && variables.empty(); }
};

// The plan draws on every failure so far. If a location was watched through a whole failed run and
// showed no race, it makes room for the next one.
// The plan has no probes yet, but only the variables that are wanted for them. See probe_plan.h.
std::vector<ProgramPlan> make_plan(const Catalog& catalog, const Runs& runs,
                                   const Analysis& analysis);

// Replaces the folder's plan in one step, and returns its path. Throws Error.
std::filesystem::path write_plan(const std::filesystem::path& folder,
                                 const std::vector<ProgramPlan>& plan);

}  // namespace ptmon::localizer
