// Lets a thread survive a failure by running an idempotent region of its code again, so that
// another thread's late write can arrive first. The idea is ConAir's (Wei Zhang, "Improving
// Concurrent Software Reliability via an Effect-Oriented Approach", chapter 5). Here the region is
// found in the machine code, after the failure.
//
// The thread searches for a region (recovery/search.h) and checks it against its live state
// (incident.h). It releases the locks and blocks that the region took, writes a provisional dump
// (reports.h), waits for an input to change (retry_policy.h), and resumes at the region's start.
// Nothing of the host's is changed until a region has been accepted, and a failure counts as
// recovered only on evidence that the thread has got past it (retry.h).
//
// All of that runs on the failing thread, in a signal handler or a trap (trap.h), on a stack of the
// library's. It is signal-safe, apart from releasing what the thread has itself just taken.
#pragma once

#include <sys/ucontext.h>

#include <csignal>

#include "collector/rollback/failure.h"
#include "collector/rollback/incident.h"

namespace ptmon::collector {

enum class RecoveryResult {
  kResumes,  // the registers are those to go on with, and the stack is ready
  kFails,    // nothing has been changed, and the failure takes its course
  kMustEnd,  // locks have been given back, so the thread can neither resume nor go on
};

// For a fault, an assertion or a check.
RecoveryResult recover(Failure& failure);

// Changes the context if the thread is to resume. It leaves alone what is no fault of the
// program's.
RecoveryResult recover_from_signal(const siginfo_t& info, ucontext_t& context);

// An exit must not turn a failure that would have ended the process into a success. So it waits for
// up to 2 s, until rolled-back threads have passed or failed for good.
void wait_for_retries();

struct LastRecovery {
  format::Recovery record;
  std::string_view reason;
  format::Registers position = {};  // of a thread that backs out of a cycle
  ReportHandle report = {};         // for the dumps of that cycle, if any are due
};

// What became of the calling thread's failure, for the dump that ends the process.
std::optional<LastRecovery> take_last_recovery();

// The steps of `recover`, for a deadlock, which waits and reports in its own way.
Incident* begin_attempt(const Failure& failure);
LastRecovery decide_on_deadlock(Incident& incident, const Failure& failure);
void release_held_resources(Incident& incident);
void resume(Incident& incident, Failure& failure);

}  // namespace ptmon::collector
