// Chooses what the four debug registers watch in later runs.
#pragma once

#include <string>
#include <vector>

#include <filesystem>
#include "localizer/localize.h"

namespace ptmon::localizer {

struct PlannedTarget {
  enum class Role : uint8_t { kVariable, kSecondWord, kReader, kWriter };

  format::Target target;
  Role role = Role::kVariable;
  LocationId location = kNoLocation;
  SiteId site = kNoSite;  // of the read, or for kWriter of the write
};

struct ProgramPlan {
  format::BuildId build_id;
  std::string program;
  std::vector<PlannedTarget> targets;
  size_t waiting = 0;  // locations that did not fit
};

// The plan draws on every failure so far. If a location was watched through a whole failed run and
// showed no race, it makes room for the next one.
std::vector<ProgramPlan> make_plan(const Catalog& catalog, const Runs& runs,
                                   const Analysis& analysis);

// Replaces the folder's plan in one step, and returns its path. Throws Error.
std::filesystem::path write_plan(const std::filesystem::path& folder,
                                 const std::vector<ProgramPlan>& plan);

}  // namespace ptmon::localizer
