// Which of a run's events are about memory that several threads used.
#pragma once

#include <vector>

#include "common/format/hunt.h"
#include "lab/model/proof.h"
#include "lab/model/run.h"

namespace ptmon::lab {

struct Sharing {
  static constexpr uint32_t kPrivate = UINT32_MAX;

  std::vector<format::Cell> cells;
  // For each event: an access's cell, or the lifetime of a block that is allocated or freed.
  std::vector<uint32_t> subject;
};

// A free uses its whole block. A failure may have kept the second thread from getting there, so
// the failing thread's last accesses and the proof's count as shared too. `proof` may be null.
Sharing find_sharing(const Run& run, const Proof* proof);

}  // namespace ptmon::lab
