// The scheduler lets one thread run at a time: the runnable one of the highest priority. All others
// are parked on their futexes. Threads switch only at steps, which are hooks and the probes of
// shared sites (steps.h), and there the schedule's holds and demotions apply.
//
// Sleeps and time limits run on the scheduler's own clock, which each step advances by a fixed
// amount. So a run depends on its schedule and not on the machine's speed. With virtual time, the
// clock jumps ahead when no thread can run (clocks.h). The exception to both rules is a thread that
// blocks or spins where no hook sees it: the driver's watchdog declares it outside, and it runs
// beside the others until its next step.
//
// There is no scheduler thread. This code runs on the program's threads, under one spin lock that
// every function below needs, and that a thread gives up only while it is parked or asleep.
#pragma once

#include "lab/runtime/scheduler/thread.h"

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

// The first of the threads that have not ended, which `next` links in order of creation.
Thread* living_threads();

void add_thread(Thread& thread);
void remove_thread(Thread& self);

void set_state(Thread& thread, Thread::State state);
void wake(Thread& thread, Waking why);
void promote(Thread& thread);
void demote(Thread& thread);
void set_deadline(Thread& thread, uint64_t limit);

// Depends only on the schedule's seed, and on how many numbers have been drawn.
uint64_t random_number();

uint64_t scheduler_time();
void advance_clock(uint64_t nanoseconds);

// Both return once the caller is the running thread. `reschedule` first lets a thread of a higher
// priority run, or any other if the caller cannot.
void wait_until_running(Thread& self);
void reschedule(Thread& self);

// Chooses a thread if none is running. An unscheduled caller needs this after waking one.
void resume_if_idle();

// The rest is in holds.cc.

// Returns when no hold keeps the thread from the step, and it is the running thread.
void obey_holds(Thread& self, const StepKey& step);

void release_holds_after(const StepKey& step);

// Ends the holds that wait for a step of this thread, which has ended.
void abandon_holds_on(const Thread& thread);

// Releases a held thread whose time is up, or else a softer hold that may be in its way.
void time_out_hold(Thread& thread);

}  // namespace ptmon::lab::runtime
