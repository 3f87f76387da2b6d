#include "localizer/methods/late_write.h"

#include <fmt/core.h>

#include <algorithm>

namespace ptmon::localizer {

std::optional<Finding> find_late_write(const Catalog& catalog, const AnalyzedRun& failed) {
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
  const Access write{Op::kWrite, late.thread, late.write, late.location,
                     late.time,  true,        Op::kWrite};
  Finding finding;
  finding.methods = {"recovery"};
  finding.dump = failed.dump;
  finding.was_retried = true;
  finding.accesses = {read, write};
  finding.accesses[1].stack = late.write_stack;
  finding.what_went_wrong = as_sentence(fmt::format(
      "{} and failed, {:.1f} ms before {}", describe(catalog, read),
      static_cast<double>(write.time - read.time) / 1e6, describe(catalog, write, true)));
  finding.in_passing_runs =
      "When the thread was rolled back and read it after that write, it passed.";
  return finding;
}

}  // namespace ptmon::localizer
