// Whose turn it is. One thread runs at a time: the runnable one of the highest priority. Sleeps and
// time limits run on a clock of the scheduler's own, so a run depends on its orders and not on the
// machine's speed.
//
// All of it is guarded by one lock, which a thread gives up only while it is parked.
#pragma once

#include "lab/runtime/thread.h"

namespace ptmon::lab::runtime {

class SchedulerLock {
 public:
  SchedulerLock();
  SchedulerLock(const SchedulerLock&) = delete;
  SchedulerLock& operator=(const SchedulerLock&) = delete;
  ~SchedulerLock();

  // True only in a signal handler, which must then leave the scheduler alone.
  static bool is_held_by_caller();

 private:
  Inside inside_;
};

// In order of creation, linked by `next`.
Thread* living_threads();

void admit(Thread& thread);
void dismiss(Thread& self);

void set_state(Thread& thread, Thread::State state);
void wake(Thread& thread, Waking why);
void promote(Thread& thread);
void demote(Thread& thread);
void set_deadline(Thread& thread, uint64_t limit);

// Seeded by the orders.
uint64_t random_number();

uint64_t scheduler_time();
void advance_clock(uint64_t nanoseconds);

// Returns once it is the caller's turn. `take_turn` keeps a turn that it has; `offer_turn` lets a
// thread of a higher priority go first, or any other if the caller cannot run.
void take_turn(Thread& self);
void offer_turn(Thread& self);

// For a caller that takes no turns, after it has woken a thread.
void resume_if_idle();

}  // namespace ptmon::lab::runtime
