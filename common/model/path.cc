#include "common/model/path.h"

#include <algorithm>

namespace ptmon {

Interval Path::time_of(size_t block) const {
  const auto first_after = [&](const std::vector<Bound>& bounds) {
    return std::partition_point(bounds.begin(), bounds.end(),
                                [&](const Bound& bound) { return bound.block <= block; });
  };
  const auto floor = first_after(floors);
  const auto ceiling = first_after(ceilings);
  return {floor != floors.begin() ? std::prev(floor)->time : time.begin,
          ceiling != ceilings.end() ? ceiling->time : time.end};
}

std::string_view name_of(GapCause cause) {
  switch (cause) {
    case GapCause::kOverwritten: return "overwritten";
    case GapCause::kLost: return "lost";
    case GapCause::kOverflow: return "overflow";
    case GapCause::kNoCode: return "no-code";
    case GapCause::kCorrupt: return "corrupt";
    case GapCause::kUntraced: return "untraced";
    case GapCause::kNotKept: break;
  }
  return "not-kept";
}

}  // namespace ptmon
