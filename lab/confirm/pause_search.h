// Makes a failing run pass by letting one thread pause while the others go on. The last step at
// which a pause still helps is the one that came too early.
#pragma once

#include <optional>
#include <set>

#include "lab/confirm/trials.h"

namespace ptmon::lab {

struct Failure {
  Schedule schedule;
  Trace trace;
};

struct PassingSchedule {
  uint32_t pause = 0;  // an event of the failing trace
  Schedule schedule;
  Trace trace;
};

// The thread's events from this one to the end of the critical section that it opens, with a lock
// or a spin lock, or else the event alone. Quiet events that follow are included.
std::span<const uint32_t> section_from(const Trace& trace, uint32_t event);

// Candidates for a pause: the steps at each anchor, then those 1, 2, 4 and more steps before it.
std::vector<uint32_t> steps_leading_to(const Trace& trace, const std::vector<uint32_t>& anchors);

struct PauseTerms {
  StepKey until = {};              // by default the pause lasts until no other thread can run
  bool holds_all_threads = false;  // else another thread in the same code may take its place
  std::vector<Hold> kept = {};     // orders to keep up beside the pause, as far as they can be
};

// The failing schedule, whose own holds give way to the pause.
Schedule schedule_with_pause(const Failure& failure, uint32_t event, const PauseTerms& terms);

class PauseSearch {
 public:
  PauseSearch(Trials& trials, const Failure& failure, PauseTerms terms = {})
      : trials_(trials), failure_(failure), terms_(std::move(terms)) {}

  // Nothing if the run still fails or is only cut short, or if this pause has been tried.
  std::optional<PassingSchedule> pause_at(uint32_t event);
  // Moves the pause on through its thread for as long as the run passes.
  PassingSchedule delay(PassingSchedule passing);

 private:
  PassingSchedule delay_among(PassingSchedule passing, std::span<const uint32_t> events);

  Trials& trials_;
  const Failure& failure_;
  PauseTerms terms_;
  std::set<uint32_t> tried_;
};

}  // namespace ptmon::lab
