// What probes and hooks do with the scheduler. Each takes the scheduler's lock itself.
#pragma once

#include "lab/runtime/scheduler/thread.h"

namespace ptmon::lab::runtime {

// Waits before a step until the schedule allows it, and returns its event for `record`.
Event reach(Thread& self, SiteKey site, Action action, uint64_t address);

// Logs a step as made, and releases the holds that waited for it. Returns the event's index.
uint32_t record(Thread& self, Event event);

// Logs an event at which threads are not switched.
void record_quietly(Thread& self, Event event);

// Parks the thread until its wait ends. The driver sees it as blocked at `step`.
Waking block(Thread& self, const Event& step, const Wait& wait);

// Wakes at most so many of the threads that are blocked on the object, and returns how many. Any
// thread may call it, and so may a signal handler.
uint32_t wake_waiters(uint64_t object, uint32_t most = UINT32_MAX, uint32_t signal = kNoEvent);
uint32_t count_waiters(uint64_t object);

// Lets every other thread go first.
void yield_to_all(Thread& self);

}  // namespace ptmon::lab::runtime
