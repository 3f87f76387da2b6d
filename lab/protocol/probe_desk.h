// Where the library asks the driver for a module's probes, and leaves the survey's result.
#pragma once

#include <cstdint>

namespace ptmon::lab {

struct ProbeDesk {
  uint32_t unused = 0;
};

}  // namespace ptmon::lab
