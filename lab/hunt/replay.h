// Runs a confirmed failing order again.
#pragma once

#include "lab/hunt/recipe.h"

namespace ptmon::lab {

struct Replayed {
  Outcome outcome;
  bool is_reproduced = false;
  std::string output;  // the program's
  std::string errors;
};

// Both throw what Runner throws.
Replayed replay(const Recipe& recipe, const std::filesystem::path& library);
// Returns when the debugger has ended.
void replay_in_debugger(const Recipe& recipe, const std::filesystem::path& library,
                        const std::vector<std::string>& debugger);

}  // namespace ptmon::lab
