// The orders for a stepped run, and what it has shown, as plain data.
#pragma once

#include <map>
#include <vector>

#include "lab/protocol/stepping.h"

namespace ptmon::lab {

struct Stepping {
  SteppingStart start = {};
  std::vector<Suppression> suppressions = {};
};

struct Stepped {
  SteppingLog::Summary summary = {};
  std::map<OriginId, Origin> origins;  // those that the failure or a misuse goes back to
  std::vector<HeapNote> misuses;
  std::vector<HeapNote> frees;  // the latest
};

}  // namespace ptmon::lab
