#pragma once

#include <string>

#include "collector/helper/deadlocks.h"
#include "collector/helper/perf_sources.h"
#include "common/format/control.h"

namespace ptmon::collector {

// What the helper does when it is asked, and at each tick. The event loop only calls it.
class Commands {
 public:
  explicit Commands(PerfSources& sources) : sources_(sources) {}

  // Returns the time until the next tick.
  uint64_t tick();

  // Both return a whole reply.
  std::string answer(const format::Request& request);
  static std::string refuse(std::string_view reason);

 private:
  void look_for_new_plan();
  std::string dump(format::Verdict verdict);
  std::string status();

  PerfSources& sources_;
  Deadlocks deadlocks_;
  uint64_t next_plan_check_ = 0;
  bool had_reports_ = false;
};

}  // namespace ptmon::collector
