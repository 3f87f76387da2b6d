#include "lab/confirm/pause_search.h"

#include <algorithm>

#include "common/error.h"

namespace ptmon::lab {
namespace {

constexpr size_t kLongestSpinSection = 256;

// How many of the events, from the first, make up a critical section. At least one.
size_t section_length(const Trace& trace, std::span<const uint32_t> events) {
  const Event& opening = trace[events[0]];
  if (opening.acquires()) {
    int depth = 0;
    for (size_t length = 1; length <= events.size(); ++length) {
      const Event& event = trace[events[length - 1]];
      if (event.address != opening.address) continue;
      depth += event.acquires() ? 1 : event.action == Action::kUnlock ? -1 : 0;
      if (depth == 0) return length;
    }
    return events.size();
  }
  if (opening.action != Action::kUpdate || opening.value != 0) return 1;
  for (size_t length = 2; length <= std::min(events.size(), kLongestSpinSection); ++length) {
    const Event& event = trace[events[length - 1]];
    if (!event.writes() || event.address != opening.address) continue;
    // An update's value is the one that it read.
    return (event.action == Action::kWrite) == (event.value == 0) ? length : 1;
  }
  return 1;
}

// Where threads are not joined, any pause can end the process before it comes to the failure.
bool is_cut_short(const Trace& passing, const Trace& failing, uint32_t pause) {
  if (passing.find(failing.step(pause)) != kNoEvent) return false;
  const uint32_t victim = failing.run().outcome.thread;
  if (victim == 0) return true;
  const auto events = passing.of_thread(passing.thread_with(failing.run().threads[victim - 1].key));
  return std::ranges::none_of(events, [&](uint32_t event) {
    return passing[event].action == Action::kEnd || passing[event].action == Action::kExit;
  });
}

}  // namespace

std::span<const uint32_t> section_from(const Trace& trace, uint32_t event) {
  const auto events = trace.from(event, SIZE_MAX);
  size_t length = section_length(trace, events);
  while (length < events.size() && !is_step(trace[events[length]])) ++length;
  return events.first(length);
}

std::vector<uint32_t> steps_leading_to(const Trace& trace, const std::vector<uint32_t>& anchors) {
  constexpr std::array<size_t, 9> kDistances = {0, 1, 2, 4, 8, 16, 64, 512, SIZE_MAX};
  std::vector<std::vector<uint32_t>> paths;
  for (const uint32_t anchor : anchors) {
    std::vector<uint32_t>& path = paths.emplace_back();
    for (const uint32_t event : trace.before(anchor, SIZE_MAX)) {
      if (is_step(trace[event])) path.push_back(event);
    }
    if (is_step(trace[anchor])) path.push_back(anchor);
  }
  std::vector<uint32_t> steps;
  for (const size_t distance : kDistances) {
    for (const std::vector<uint32_t>& path : paths) {
      if (path.empty()) continue;
      const uint32_t event = path[path.size() - 1 - std::min(distance, path.size() - 1)];
      // A pause inside a critical section may stop the other threads as well.
      if (const auto held = trace.locks().at(event); !held.empty()) steps.push_back(held[0]);
      steps.push_back(event);
    }
  }
  return steps;
}

Schedule schedule_with_pause(const Failure& failure, uint32_t event, const PauseTerms& terms) {
  const Trace& trace = failure.trace;
  ensure(event < trace.size(), "a pause is at an event of the failing trace");
  Hold pause{trace.step(event), terms.until, terms.holds_all_threads ? Hold::kHoldsAllThreads : 0U};
  Schedule schedule = failure.schedule;
  schedule.holds.insert(schedule.holds.end(), terms.kept.begin(), terms.kept.end());
  for (Hold& hold : schedule.holds) {
    hold.flags |= Hold::kIsSoft;
    if (hold.at.thread == pause.at.thread) pause.flags |= hold.flags & Hold::kHoldsAllThreads;
    // What waited for a step beyond the pause now waits for the pause to begin.
    if (hold.until.thread == pause.at.thread && trace.find(hold.until) >= event) {
      hold.until = pause.at;
      hold.flags |= Hold::kUntilArrival;
    }
  }
  schedule.holds.push_back(pause);
  return schedule;
}

std::optional<PassingSchedule> PauseSearch::pause_at(uint32_t event) {
  if (!tried_.insert(event).second) return {};
  Schedule schedule = schedule_with_pause(failure_, event, terms_);
  Trace trace = trials_.run(schedule);
  if (!trace.run().outcome.passed() || is_cut_short(trace, failure_.trace, event)) return {};
  return PassingSchedule{event, std::move(schedule), std::move(trace)};
}

PassingSchedule PauseSearch::delay_among(PassingSchedule passing,
                                         std::span<const uint32_t> events) {
  std::vector<uint32_t> places;
  while (!events.empty()) {
    if (is_step(failure_.trace[events[0]])) places.push_back(events[0]);
    events =
        events.subspan(std::min(events.size(), section_from(failure_.trace, events[0]).size()));
  }
  // A galloping search. Pauses before `low` make the run pass, and the one at `high` does not.
  size_t low = 0;
  size_t high = places.size();
  for (size_t stride = 1; low < high; stride *= 2) {
    const size_t next = low + std::min(stride - 1, (high - low) / 2);
    if (auto later = pause_at(places[next])) {
      passing = std::move(*later);
      low = next + 1;
    } else {
      high = next;
    }
  }
  return passing;
}

PassingSchedule PauseSearch::delay(PassingSchedule passing) {
  const Trace& trace = failure_.trace;
  const auto rest = trace.from(passing.pause, SIZE_MAX);
  const size_t skipped = section_from(trace, passing.pause).size();
  passing = delay_among(std::move(passing), rest.subspan(skipped));
  // Then the pause moves into the critical section that begins there, and into those it contains.
  for (uint32_t pause = kNoEvent; pause != passing.pause;) {
    pause = passing.pause;
    passing = delay_among(std::move(passing), section_from(trace, pause).subspan(1));
  }
  return passing;
}

}  // namespace ptmon::lab
