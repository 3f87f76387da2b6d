// What a hunt's dump holds beyond an ordinary one.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "common/format/hunt.h"
#include "common/model/calls.h"

namespace ptmon::decoder::probe_log {

struct Records {
  struct ForcedStep {
    format::ProofStep head;
    std::vector<std::byte> stack;
  };

  format::Hunt head;
  std::string probed_modules;
  std::vector<uint64_t> sites;
  std::vector<format::Cell> cells;
  std::vector<format::ProbedAccess> accesses;

  uint64_t companion_of = 0;

  CallTable calls;

  std::optional<format::Isolation> isolation;
  std::optional<format::Proof> proof;
  std::string found_by;
  std::vector<ForcedStep> steps;
  std::vector<format::Reversal> reversals;
};

}  // namespace ptmon::decoder::probe_log
