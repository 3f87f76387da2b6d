// Where the user's functions in a module begin and end. Addresses are those in the file.
#pragma once

#include <map>

#include "common/model/calls.h"
#include "lab/probes/module_code.h"

namespace ptmon::lab {

struct Boundaries {
  std::map<uint64_t, ProbedFunction> entries;
  std::map<uint64_t, patch::Shape> exits;
};

// None without debug information.
Boundaries find_boundaries(const std::string& path, const ModuleCode& code);

}  // namespace ptmon::lab
