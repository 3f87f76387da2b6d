#include "localizer/methods/provenance/slice_steps.h"

#include <algorithm>
#include <set>

namespace ptmon::localizer::provenance {
namespace {

// Either stack may be cut short, and a probe on a call lacks the frames inside it.
bool is_same_path(const LoggedAccess& logged, std::span<const SiteId> stack) {
  const auto own = std::ranges::find(stack, logged.instruction);
  if (own == stack.end()) return false;
  const auto [ours, theirs] =
      std::mismatch(logged.stack.begin(), logged.stack.end(), own, stack.end());
  return ours == logged.stack.end() || theirs == stack.end();
}

// Whether the dump shows that the instruction's last run was on another object than the step's.
bool is_of_other_object(const AnalyzedRun& failed, const LoggedStep& step) {
  bool is_known = false;
  for (const FailureRead& read : failed.inference.reads) {
    if (read.instruction != step.access.instruction || !read.address || step.access.size == 0)
      continue;
    if (*read.address == step.address) return false;
    is_known = true;
  }
  return is_known;
}

}  // namespace

std::vector<std::optional<unsigned>> distances_of_steps(const Catalog& catalog,
                                                        const AnalyzedRun& failed) {
  const std::vector<LoggedStep>& steps = failed.probes.steps;
  std::vector<std::optional<unsigned>> distances(steps.size());
  const auto mark_last = [&](unsigned distance, auto fits) {
    for (size_t i = steps.size(); i-- > 0;) {
      if (!fits(steps[i])) continue;
      if (failed.probes.is_paused ||
          (failed.probes.is_sampled && is_of_other_object(failed, steps[i])))
        return;
      distances[i] = std::min(distances[i].value_or(distance), distance);
      return;
    }
  };
  const ThreadId thread = failed.process.failing_thread;
  std::set<SiteId> placed;
  for (const SliceVariable& variable : failed.inference.variables) {
    for (const InferredRead& read : variable.reads) {
      if (read.access.thread != thread) continue;
      placed.insert(read.access.instruction);
      const std::vector<SiteId> stack =
          read.access.stack.empty() ? std::vector{read.access.instruction} : read.access.stack;
      // A container is one variable, so any access to it from that line stands for the read.
      mark_last(read.distance, [&](const LoggedStep& step) {
        return is_same_path(step.access, stack) ||
               (variable.is_container && step.access.size == 0 &&
                catalog.is_same_position(step.access.site, read.access.site));
      });
    }
  }
  for (const FailureRead& read : failed.inference.reads) {
    if (read.thread != thread || placed.contains(read.instruction)) continue;
    mark_last(read.distance,
              [&](const LoggedStep& step) { return step.access.instruction == read.instruction; });
  }
  return distances;
}

}  // namespace ptmon::localizer::provenance
