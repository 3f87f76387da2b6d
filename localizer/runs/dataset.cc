#include "localizer/runs/dataset.h"

#include <algorithm>
#include <set>

namespace ptmon::localizer {

Dataset dataset_for(const Runs& runs, const std::vector<size_t>& failures) {
  Dataset dataset;
  std::set<uint64_t> members;
  for (auto index = failures.rbegin(); index != failures.rend(); ++index) {
    dataset.failing.push_back(&runs.failed[*index]);
    members.insert(runs.failed[*index].process.run_id);
  }
  for (const auto& run : runs.passing) {
    if (are_comparable(*run, *dataset.failing[0])) dataset.passing.push_back(run.get());
  }
  for (const AnalyzedRun& run : runs.companions) {
    if (members.contains(run.companion_of))
      (run.failure ? dataset.failing : dataset.passing).push_back(&run);
  }
  for (const auto& run : runs.reference) dataset.reference.push_back(run.get());
  std::ranges::stable_sort(dataset.passing, [](auto* a, auto* b) {
    return a->process.wall_clock > b->process.wall_clock;
  });
  for (auto* kind : {&dataset.failing, &dataset.passing})
    kind->resize(std::min(kind->size(), Dataset::kMostRuns));
  return dataset;
}

}  // namespace ptmon::localizer
