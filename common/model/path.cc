#include "common/model/path.h"

#include <algorithm>
#include <array>

namespace ptmon {

Interval Path::time_of(size_t block) const {
  const auto floor = std::ranges::upper_bound(floors, block, {}, &Bound::block);
  const auto ceiling = std::ranges::upper_bound(ceilings, block, {}, &Bound::block);
  return {floor != floors.begin() ? std::prev(floor)->time : time.begin,
          ceiling != ceilings.end() ? ceiling->time : time.end};
}

std::string_view name_of(GapCause cause) {
  constexpr std::array<std::string_view, static_cast<size_t>(GapCause::kUntraced) + 1> kNames{
      "overwritten", "lost", "overflow", "no-code", "corrupt", "not-kept", "untraced"};
  return kNames[static_cast<size_t>(cause)];
}

}  // namespace ptmon
