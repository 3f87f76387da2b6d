#pragma once

#include <string>

#include "lab/run.h"

namespace ptmon::lab {

// Follows "the program": "died of SIGSEGV", "exited with status 3".
std::string describe(const Outcome& outcome);

}  // namespace ptmon::lab
