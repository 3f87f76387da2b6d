#include "lab/runtime/scheduler/steps.h"

#include <algorithm>

#include "lab/runtime/scheduler/log.h"
#include "lab/runtime/scheduler/scheduler.h"

namespace ptmon::lab::runtime {
namespace {

using State = Thread::State;

constexpr uint64_t kStepTime = 64;
// A repeated step takes longer, so that spinning through another's sleep needs fewer iterations.
constexpr uint64_t kRepeatTime = 1024;
constexpr uint32_t kStepsPerQuantum = 8192;
constexpr uint32_t kMostLoggedRepeats = 64;

StepKey step_of(const Thread& self, const Event& event) {
  return {event.site, self.slot->key, event.ordinal};
}

void show_pending(Thread& self, const Event& event) {
  self.slot->pending = event;
  self.slot->pending.time = scheduler_time();
  self.slot->has_pending = true;
}

void approach(Thread& self, Event& event) {
  wait_until_running(self);
  event.thread = self.number;
  event.ordinal = next_ordinal(self, event.site);
  const StepKey step = step_of(self, event);
  for (const StepKey& mark : arena()->config.marks.items()) {
    if (mark == step) take_sample(self, step, registers_here(self));
  }
  if (self.spins.should_yield() || ++self.steps % kStepsPerQuantum == 0) demote(self);
  show_pending(self, event);
  obey_holds(self, step);
}

// Quiet events must not move the clock, since a replay may run without their probes.
uint32_t timestamp_and_append(Event& event) {
  static constinit uint64_t last_time = 0;
  event.time = last_time = std::max(last_time + 1, scheduler_time());
  return append(event);
}

uint64_t fetch_value(Event& event) {
  uint64_t found = 0;
  if (!event.is_access() || event.has(Event::kIsRange) ||
      !peek(event.address, std::min(event.size, 8U), found)) {
    return 0;
  }
  if (event.reads()) {
    event.value = found;
    event.flags |= Event::kHasValue;
  }
  return found;
}

uint32_t commit(Thread& self, Event& event) {
  self.slot->has_pending = false;
  const uint32_t repeats = self.spins.observe(event, fetch_value(event));
  advance_clock(repeats > kMostLoggedRepeats ? kRepeatTime : kStepTime);
  release_holds_after(step_of(self, event));
  const bool is_idle = event.action == Action::kRead || event.action == Action::kSleep;
  return is_idle && repeats > kMostLoggedRepeats ? kNoEvent : timestamp_and_append(event);
}

void make_access(Thread& self, Event& event, const ProbeFrame& frame) {
  const SchedulerLock lock;
  self.frame = &frame;
  approach(self, event);
  self.frame = nullptr;
  commit(self, event);
}

// `add [counter], 1` becomes a read and a write. The instruction itself runs after both, so it must
// find what the read found. That loses any write in between, just as another core's would be lost.
void make_in_halves(Thread& self, const Event& update, const ProbeFrame& frame) {
  Event read = update;
  read.action = Action::kRead;
  make_access(self, read, frame);
  Event write = update;
  write.action = Action::kWrite;
  make_access(self, write, frame);
  uint64_t now = 0;
  if (!read.has(Event::kHasValue) || !peek(read.address, read.size, now) || now == read.value)
    return;
  auto* bytes = reinterpret_cast<volatile uint8_t*>(read.address);
  for (uint32_t index = 0; index < read.size; ++index)
    bytes[index] = static_cast<uint8_t>(read.value >> (8 * index));
}

bool waits_for(const Thread& thread, uint64_t object) {
  return thread.state == State::kBlocked && thread.wait.object == object;
}

// The longest waiter, unless the schedule is a random one.
Thread* pick_waiter(uint64_t object) {
  Thread* chosen = nullptr;
  uint64_t seen = 0;
  for (Thread* thread = living_threads(); thread != nullptr; thread = thread->next) {
    if (!waits_for(*thread, object)) continue;
    const bool is_better = arena()->config.policy == Policy::kRandom
                               ? random_number() % ++seen == 0
                               : chosen == nullptr || thread->waiting_since < chosen->waiting_since;
    if (is_better) chosen = thread;
  }
  return chosen;
}

}  // namespace

Event reach(Thread& self, SiteKey site, Action action, uint64_t address) {
  const SchedulerLock lock;
  Event event{.site = site, .address = address, .action = action};
  approach(self, event);
  return event;
}

uint32_t record(Thread& self, Event event) {
  const SchedulerLock lock;
  wait_until_running(self);
  return commit(self, event);
}

void record_quietly(Thread& self, Event event) {
  const SchedulerLock lock;
  wait_until_running(self);
  event.thread = self.number;
  event.ordinal = next_ordinal(self, event.site);
  event.flags |= Event::kIsQuiet;
  fetch_value(event);
  timestamp_and_append(event);
}

Waking block(Thread& self, const Event& step, const Wait& wait) {
  const SchedulerLock lock;
  wait_until_running(self);
  show_pending(self, step);
  const auto usual = arena()->config.usual_timeouts.items();
  self.wait = wait;
  self.waiting_since = scheduler_time();
  self.woken_by = kNoEvent;
  self.excludes_holds = wait.object != 0 && wait.limit != kNever &&
                        std::find(usual.begin(), usual.end(), step.site) == usual.end();
  set_deadline(self, wait.limit);
  set_state(self, State::kBlocked);
  reschedule(self);
  self.slot->has_pending = false;
  return self.waking;
}

uint32_t wake_waiters(uint64_t object, uint32_t most, uint32_t signal) {
  if (!is_scheduled() || SchedulerLock::is_held_by_caller()) return 0;
  const SchedulerLock lock;
  uint32_t woken = 0;
  const auto wake_one = [&](Thread& thread) {
    thread.woken_by = signal;
    wake(thread, Waking::kWoken);
    ++woken;
  };
  if (most == 1) {
    if (Thread* thread = pick_waiter(object)) wake_one(*thread);
  }
  for (Thread* thread = living_threads(); thread != nullptr && woken < most;
       thread = thread->next) {
    if (waits_for(*thread, object)) wake_one(*thread);
  }
  if (woken > 0) resume_if_idle();
  return woken;
}

uint32_t count_waiters(uint64_t object) {
  const SchedulerLock lock;
  uint32_t count = 0;
  for (Thread* thread = living_threads(); thread != nullptr; thread = thread->next)
    count += waits_for(*thread, object) ? 1U : 0U;
  return count;
}

void yield_to_all(Thread& self) {
  const SchedulerLock lock;
  demote(self);
}

void on_access(Event access, bool is_divisible, const ProbeFrame& frame) {
  Thread* self = scheduled_thread();
  if (self == nullptr) return;
  if (access.has(Event::kIsQuiet)) return record_quietly(*self, access);
  is_divisible ? make_in_halves(*self, access, frame) : make_access(*self, access, frame);
}

}  // namespace ptmon::lab::runtime
