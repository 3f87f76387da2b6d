#pragma once

#include "collector/helper/lock_cycles.h"
#include "collector/host/process.h"

namespace ptmon::collector {

class PerfSources;

// Breaks the lock cycles that a rollback can break, and dumps them and the others. For the helper.
class Deadlocks {
 public:
  // Returns whether it found one.
  bool tick(PerfSources& sources);

  // For a dump that an operator asks for: puts a cycle in `process`, and leaves it standing.
  void note_for_dump();

  // Whether threads seem to form a cycle, but have not yet been still for long enough.
  [[nodiscard]] bool has_suspects() const { return cycles_.has_suspects() && !budget_.is_empty(); }

 private:
  std::vector<ThreadSlot*> poll_within_budget(const PerfSources& sources);

  LockCycles cycles_{threads};
  SearchBudget budget_{process.options.budget_ppm};
};

}  // namespace ptmon::collector
