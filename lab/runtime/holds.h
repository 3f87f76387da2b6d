// Forces the orders that the driver asks for. The caller holds the scheduler's lock.
#pragma once

#include "lab/runtime/thread.h"

namespace ptmon::lab::runtime {

// Returns when no hold keeps the thread from the step, and it is its turn.
void obey_holds(Thread& self, const Step& step);

void release_holds_after(const Step& step);

// The thread has ended, so whatever waits for a step of its own waits in vain.
void abandon_holds_on(const Thread& thread);

// A held thread's time is up.
void lose_patience(Thread& thread);

}  // namespace ptmon::lab::runtime
