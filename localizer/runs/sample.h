// The thousandth dump of one bug says nothing new, and costs as much to decode as the first.
#pragma once

#include <vector>

#include "localizer/runs/dump_index.h"

namespace ptmon::localizer {

using Dumps = std::vector<const IndexedDump*>;

inline constexpr uint64_t kSampleBytesPerDump = uint64_t{1} << 20;

// Of every kind it takes the latest dump and the most telling one. It then goes round the kinds
// until it has `size` dumps, or kSampleBytesPerDump times that many bytes. Dumps from under a plan
// tell most, then those with recorded accesses, then the later ones.
Dumps choose_sample(std::vector<Dumps> kinds, size_t size);

}  // namespace ptmon::localizer
