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

struct Rescue {
  uint32_t pause = 0;  // an event of the failing trace
  Schedule schedule;
  Trace passing;
};

// The events of the thread from this one to the end of the critical section that it opens, be that
// a lock's or a spin lock's. If it opens none, the event alone. Quiet events go with the one
// before.
std::span<const uint32_t> stretch_from(const Trace& trace, uint32_t event);

// Steps at and before each anchor, ever farther back, the nearest of all anchors first.
std::vector<uint32_t> steps_leading_to(const Trace& trace, const std::vector<uint32_t>& anchors);

struct PauseTerms {
  Step until = {};              // by default it lasts until the others have nothing more to do
  bool holds_crowd = false;     // or a thread that runs the same code may take over the part
  std::vector<Hold> kept = {};  // orders to keep up beside the pause, as far as they can be
};

// The failing schedule, whose own holds give way to the pause.
Schedule schedule_with_pause(const Failure& failure, uint32_t event, const PauseTerms& terms);

class RescueSearch {
 public:
  RescueSearch(Trials& trials, const Failure& failure, PauseTerms terms = {})
      : trials_(trials), failure_(failure), terms_(std::move(terms)) {}

  // Nothing if the run still fails or is only cut short, or if this pause has been tried.
  std::optional<Rescue> pause_at(uint32_t event);
  // Moves the pause on through its thread for as long as the run passes.
  Rescue delay(Rescue rescue);

 private:
  Rescue delay_among(Rescue rescue, std::span<const uint32_t> events);

  Trials& trials_;
  const Failure& failure_;
  PauseTerms terms_;
  std::set<uint32_t> tried_;
};

}  // namespace ptmon::lab
