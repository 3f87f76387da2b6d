#pragma once

#include <map>

#include "localizer/evidence/accesses.h"

namespace ptmon::localizer {

// The critical sections of a run, by its recorded calls.
class LockHistory {
 public:
  explicit LockHistory(const AnalyzedRun& run);

  // Nothing if the thread's ring has lost that time, or if its timestamps leave it open.
  [[nodiscard]] std::optional<std::vector<HeldLock>> held_by(ThreadId thread, uint64_t time) const;

 private:
  struct Section {
    ObjectId lock;
    Interval taken;
    Interval released;
    bool is_shared;
  };

  const AnalyzedRun& run_;
  std::map<ThreadId, std::vector<Section>> sections_;
};

}  // namespace ptmon::localizer
