// What probes and hooks do with the scheduler. Each takes the scheduler's lock itself.
#pragma once

#include "lab/runtime/thread.h"

namespace ptmon::lab::runtime {

// Stands before a step until it may be made, and returns its event for `record`.
Event reach(Thread& self, SiteKey site, Action action, uint64_t address);

// Returns the event's index.
uint32_t record(Thread& self, Event event);

// Logs an event at which threads are not switched.
void record_quietly(Thread& self, Event event);

// `step` is what the thread is shown to be blocked at.
Waking block(Thread& self, const Event& step, const Wait& wait);

// Wakes at most so many of the threads that are blocked on the object, and returns how many. Any
// thread may call it, and so may a signal handler.
uint32_t wake_waiters(uint64_t object, uint32_t most = UINT32_MAX, uint32_t signal = kNoEvent);
uint32_t count_waiters(uint64_t object);

// Lets every other thread go first.
void step_back(Thread& self);

}  // namespace ptmon::lab::runtime
