#pragma once

#include <cstdint>
#include <vector>

#include "analysis/x86/image.h"

namespace ptmon::lab {

// Where the unwinder can enter a module's code, from its exception tables.
struct LandingPads {
  std::vector<uint64_t> addresses;
  std::vector<uint64_t> unreadable;  // the starts of functions whose tables are in an unknown form
};

LandingPads find_landing_pads(const x86::Image& image);

}  // namespace ptmon::lab
