// Chooses what the four debug registers watch in later runs.
#pragma once

#include <string>
#include <vector>

#include "localizer/localize.h"

namespace ptmon::localizer {

struct PlannedTarget {
  format::Target target;
  std::string description;
};

struct ProgramPlan {
  format::BuildId build_id;
  std::string program;
  std::vector<PlannedTarget> targets;
  size_t waiting = 0;  // locations that did not fit
};

// Draws on every failure so far. A location that a failure has cleared makes room for the next.
std::vector<ProgramPlan> make_plan(const Catalog& catalog, const Runs& runs,
                                   const Analysis& analysis);

}  // namespace ptmon::localizer
