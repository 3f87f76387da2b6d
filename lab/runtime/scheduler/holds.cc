// Forces the orders that the driver asks for.

#include "lab/runtime/scheduler/scheduler.h"

namespace ptmon::lab::runtime {
namespace {

using State = Thread::State;

constinit uint64_t finished_holds = 0;
static_assert(decltype(RunConfig::holds)::kMost <= 64);

std::span<const Hold> holds() { return arena()->config.holds.items(); }
uint64_t bit_of(const Hold& hold) { return uint64_t{1} << (&hold - holds().data()); }
bool is_finished(const Hold& hold) { return (finished_holds & bit_of(hold)) != 0; }

bool stops(const Hold& hold, const StepKey& step) {
  if (is_finished(hold) || step.site != hold.at.site) return false;
  if (step.thread == hold.at.thread) return step == hold.at;
  return hold.has(Hold::kHoldsAllThreads) && step.thread != hold.until.thread;
}

void finish(const Hold& hold, bool is_fulfilled) {
  if (is_finished(hold)) return;
  finished_holds |= bit_of(hold);
  for (Thread* thread = living_threads(); thread != nullptr; thread = thread->next) {
    if (thread->state != State::kHeld || thread->hold != &hold) continue;
    wake(*thread, Waking::kWoken);
    if (thread->slot->key != hold.at.thread) continue;
    if (!is_fulfilled) ++arena()->progress.holds_given_up;
    if (is_fulfilled) hold.has(Hold::kStaysBehind) ? demote(*thread) : promote(*thread);
  }
}

void release(const StepKey& step, bool has_only_arrived) {
  for (const Hold& hold : holds()) {
    if (hold.until == step && hold.has(Hold::kUntilArrival) == has_only_arrived) finish(hold, true);
  }
}

void stay(Thread& self, const Hold* hold, uint64_t limit) {
  self.hold = hold;
  self.excludes_holds = false;
  set_deadline(self, limit);
  set_state(self, State::kHeld);
  reschedule(self);
}

}  // namespace

void obey_holds(Thread& self, const StepKey& step) {
  release(step, true);
  for (const Demotion& demotion : arena()->config.demotions.items()) {
    if (demotion.at != step) continue;
    demote(self);
    if (demotion.pause > 0) stay(self, nullptr, demotion.pause);
  }
  for (const Hold& hold : holds()) {
    if (stops(hold, step)) stay(self, &hold, arena()->config.hold_timeout);
  }
  reschedule(self);
}

void release_holds_after(const StepKey& step) { release(step, false); }

void abandon_holds_on(const Thread& thread) {
  for (const Hold& hold : holds()) {
    if (hold.until.thread == thread.slot->key) finish(hold, false);
  }
}

void time_out_hold(Thread& thread) {
  if (thread.hold == nullptr) return wake(thread, Waking::kWoken);
  // It may be a soft hold or a pause that keeps the awaited step away.
  for (Thread* other = living_threads(); other != nullptr; other = other->next) {
    if (thread.hold->has(Hold::kIsSoft) || other->state != State::kHeld) continue;
    if (other->hold == nullptr || other->hold->has(Hold::kIsSoft)) {
      set_deadline(thread, arena()->config.hold_timeout);
      return time_out_hold(*other);
    }
  }
  finish(*thread.hold, false);
}

}  // namespace ptmon::lab::runtime
