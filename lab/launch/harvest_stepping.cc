#include "lab/launch/harvest_stepping.h"

#include <algorithm>

namespace ptmon::lab {

Stepped harvest_stepping(const SteppingLog& log) {
  constexpr size_t kMostOriginsKept = 20'000;
  const auto used = [](const auto& entries, size_t count) {
    return std::vector(entries.begin(), entries.begin() + std::min(count, entries.size()));
  };
  Stepped stepped{
      log.summary, {}, used(log.misuses, log.summary.misuses), used(log.frees, log.summary.frees)};
  Attempted& fault = stepped.summary.fault;
  fault.input_count = std::min(fault.input_count, static_cast<uint8_t>(fault.inputs.size()));

  // The nearest first.
  std::vector<OriginId> wanted{fault.check};
  for (const Attempted::Input& input : fault.inputs) wanted.push_back(input.origin);
  for (const HeapNote& misuse : stepped.misuses)
    wanted.insert(wanted.end(), {misuse.by.value, misuse.by.steering});
  for (size_t next = 0; next < wanted.size() && stepped.origins.size() < kMostOriginsKept; ++next) {
    const OriginId id = wanted[next];
    if (id == kBeforeStepping || log.summary.origins - id >= log.origins.size()) continue;
    const Origin& origin = log.origins[id % log.origins.size()];
    if (!stepped.origins.emplace(id, origin).second) continue;
    wanted.insert(wanted.end(), {origin.parents[0], origin.parents[1], origin.definition.value,
                                 origin.definition.steering});
  }
  return stepped;
}

}  // namespace ptmon::lab
