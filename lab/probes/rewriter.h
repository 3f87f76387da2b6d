// Builds a patch. A routine with a probe is copied whole, with the probes in line, so only calls
// and returns pass through the module's own bytes.
#pragma once

#include <map>
#include <vector>

#include "common/model/calls.h"
#include "lab/probes/module_code.h"

namespace ptmon::lab {

// Where the user's functions begin and end, by address in the file.
struct Boundaries {
  std::map<uint64_t, ProbedFunction> entries;
  std::map<uint64_t, patch::Shape> exits;
};

enum class SiteUse : uint8_t { kNone, kQuiet, kLoud };

struct PatchOrder {
  enum class Style : uint8_t {
    kTrace,
    kSurvey,
    kTraps,  // only the sites' instructions move, and only their first bytes change
  };

  Style style = Style::kTrace;
  uint32_t module = 0;
  uint32_t first_site = 0;
  std::vector<SiteUse> uses;  // by site number
  patch::Placement placement;
  const Boundaries* boundaries = nullptr;
  bool steps_all = false;
};

struct Patch {
  std::vector<uint8_t> bytes;  // none if no site is used
  size_t trapped_entries = 0;
};

// Throws Error if the module is too large.
Patch build_patch(const x86::Image& image, const ModuleCode& code, const PatchOrder& order);

}  // namespace ptmon::lab
