#pragma once

#include "decoder/dump/dump.h"

namespace ptmon::decoder {

// A recovered failure is dumped after the process has gone on. This takes out of the dump what
// happened after the failure, so that it reads like any other, and keeps the later watchpoint hits
// apart. Other dumps are left as they are.
void rewind_to_failure(Dump& dump);

}  // namespace ptmon::decoder
