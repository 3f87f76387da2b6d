#include "localizer/runs/dump_index.h"

#include <algorithm>
#include <tuple>

namespace ptmon::localizer {
namespace {

constexpr size_t kAlwaysTaken = 2;

// Of two at one time, the later in the index is the one that reports call the latest.
auto lateness(const IndexedDump* dump) { return std::pair(dump->process.wall_clock, dump); }

void put_best_first(Dumps& kind) {
  if (kind.empty()) return;
  const IndexedDump* latest = std::ranges::max(kind, {}, lateness);
  std::ranges::sort(kind, std::greater(), [&](const IndexedDump* dump) {
    return std::tuple(dump == latest, dump->had_plan, dump->has_accesses, lateness(dump));
  });
}

}  // namespace

Dumps choose_sample(std::vector<Dumps> kinds, size_t size) {
  std::ranges::for_each(kinds, put_best_first);
  Dumps sample;
  uint64_t bytes = 0;
  for (size_t round = 0; !kinds.empty(); ++round) {
    std::erase_if(kinds, [&](const Dumps& kind) { return kind.size() <= round; });
    for (const Dumps& kind : kinds) {
      const bool is_full = sample.size() >= size || bytes / kSampleBytesPerDump >= size;
      if (is_full && round >= kAlwaysTaken) return sample;
      sample.push_back(kind[round]);
      bytes += kind[round]->bytes;
    }
  }
  return sample;
}

}  // namespace ptmon::localizer
