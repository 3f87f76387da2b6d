#include "common/model/timeline.h"

#include <algorithm>

#include "common/error.h"
#include "common/model/path.h"

namespace ptmon {

void Timeline::check_invariants() const {
  ensure(std::ranges::is_sorted(events, {}, [](const Event& event) { return event.time.end; }),
         "events are sorted by the ends of their intervals");
  ensure(std::ranges::is_sorted(threads, {}, &Thread::number), "threads are sorted by number");
  ensure(std::ranges::is_sorted(samples, {}, &Sample::time), "samples are sorted by time");
  for (const Event& event : events) {
    ensure(event.object < objects.size(), "each event has an object");
    ensure(event.detail == kNoDetail || event.detail < details.size(), "an event's detail exists");
  }
  for (const Watch& watch : watches)
    ensure(watch.object == kNoObject || watch.object < objects.size(), "a watched object exists");
}

Interval Path::time_of(size_t block) const {
  const auto floor = std::ranges::upper_bound(floors, block, {}, &Bound::block);
  const auto ceiling = std::ranges::upper_bound(ceilings, block, {}, &Bound::block);
  return {floor != floors.begin() ? std::prev(floor)->time : time.begin,
          ceiling != ceilings.end() ? ceiling->time : time.end};
}

}  // namespace ptmon
