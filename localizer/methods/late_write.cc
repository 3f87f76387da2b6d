#include "localizer/methods/late_write.h"

#include <algorithm>

namespace ptmon::localizer {

std::optional<Finding> find_late_write(const AnalyzedRun& failed) {
  if (!failed.was_recovered() || !failed.failure || !failed.failure->recovery) return std::nullopt;
  const auto& writes = failed.failure->recovery->late_writes;
  if (writes.empty()) return std::nullopt;
  const LateWrite& late = *std::max_element(
      writes.begin(), writes.end(), [](const auto& a, const auto& b) { return a.time < b.time; });

  // The slice knows the read's callers, and so its line in the user's code.
  const auto sliced =
      std::ranges::find(failed.inference.reads, late.read, &FailureRead::instruction);
  const Access read{Op::kRead, failed.failure->thread,
                    sliced != failed.inference.reads.end() ? sliced->site : late.read,
                    late.location, failed.process.signalled_at};
  Access write{Op::kWrite, late.thread, late.write, late.location, late.time, true, Op::kWrite};
  write.stack = late.write_stack;
  return propose(Method::kRecovery, failed.dump, {Pattern::kRetriedRead, {read, write}});
}

}  // namespace ptmon::localizer
