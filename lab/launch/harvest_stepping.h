#pragma once

#include "lab/stepped.h"

namespace ptmon::lab {

Stepped harvest_stepping(const SteppingLog& log);

}  // namespace ptmon::lab
