// Finds what PTMON_ASSERT_FUNCTIONS and PTMON_FIX name, in the modules that are loaded.
#pragma once

#include <string_view>

namespace ptmon::collector {

// It looks only at modules that are new. Problems are announced once, and kept for
// `ptmon status`.
void find_named_sites(void (*announce_problem)(std::string_view));

// Keeps find_named_sites away from a module that is being unloaded.
class UnloadingScope {
 public:
  UnloadingScope();
  UnloadingScope(const UnloadingScope&) = delete;
  UnloadingScope& operator=(const UnloadingScope&) = delete;
  ~UnloadingScope();
};

void reset_named_sites_after_fork();

}  // namespace ptmon::collector
