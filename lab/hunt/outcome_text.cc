#include "lab/hunt/outcome_text.h"

#include <fmt/core.h>

#include "decoder/snapshot/symptom.h"

namespace ptmon::lab {

std::string describe(const Outcome& outcome) {
  switch (outcome.ending) {
    case Ending::kPassed: return "passed";
    case Ending::kStatus: return fmt::format("exited with status {}", outcome.code);
    case Ending::kSignal: return "died of " + decoder::signal_name(outcome.code);
    case Ending::kLockCycle: return "deadlocked";
    case Ending::kHang: return "hung";
    case Ending::kWrongOutput: return "gave output that the oracle rejects";
    case Ending::kUseAfterFree: return "used memory that another thread had freed";
    case Ending::kCutShort: break;
  }
  return "was stopped";
}

}  // namespace ptmon::lab
