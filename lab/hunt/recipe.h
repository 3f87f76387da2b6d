// All that a replay needs, as a hunt stores it beside its dumps.
#pragma once

#include "lab/confirm/trials.h"

namespace ptmon::lab {

inline constexpr std::string_view kRecipeName = "replay.json";

struct Recipe {
  Subject subject;
  std::vector<LoadedModule> modules;  // of each only the number, path, build id and is_probed
  std::set<SiteKey> shared_sites;
  Pace pace;
  Schedule schedule;
  Outcome outcome;  // only the ending and the code
};

// Both throw Error.
void write_recipe(const std::filesystem::path& folder, const Recipe& recipe);
Recipe read_recipe(const std::filesystem::path& folder);

}  // namespace ptmon::lab
