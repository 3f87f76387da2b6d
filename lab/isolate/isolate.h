// `ptmon isolate`, from the command to the dump in its folder.
#pragma once

#include "lab/hunt/hunt.h"

namespace ptmon::lab {

struct IsolateResult {
  std::optional<std::filesystem::path> dump;  // of the failing run, if its cause is isolated
  std::string why_not;                        // and what to do next
  uint64_t runs = 0;
};

// Throws Error and Interrupted.
IsolateResult isolate(const HuntOptions& options, Observer& observer);

}  // namespace ptmon::lab
