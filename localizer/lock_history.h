#pragma once

#include <map>

#include "localizer/finding.h"

namespace ptmon::localizer {

// The critical sections of a run, by its recorded calls.
class LockHistory {
 public:
  explicit LockHistory(const Timeline& run);

  // Nothing if the thread's ring has lost that time, or if its timestamps leave it open.
  [[nodiscard]] std::optional<std::vector<decoder::HeldLock>> held_by(ThreadId thread,
                                                                      uint64_t time) const;

 private:
  struct Section {
    ObjectId lock;
    decoder::Interval taken;
    decoder::Interval released;
    bool is_shared;
  };

  const Timeline& run_;
  std::map<ThreadId, std::vector<Section>> sections_;
};

}  // namespace ptmon::localizer
