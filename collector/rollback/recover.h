// Rolls the calling thread back from a failure. Signal-safe, apart from giving back the locks and
// blocks that the thread has just taken.
#pragma once

#include <sys/ucontext.h>

#include <csignal>

#include "collector/rollback/failure.h"
#include "collector/rollback/incident.h"

namespace ptmon::collector {

enum class Fate {
  kResumes,  // the registers are those to go on with, and the stack is ready
  kFails,    // nothing has been changed, and the failure takes its course
  kMustEnd,  // locks have been given back, so the thread can neither resume nor go on
};

// For a fault, an assertion or a check.
Fate recover(Failure& failure);

// Changes the context if the thread is to resume. It leaves alone what is no fault of the
// program's.
Fate recover_from_signal(const siginfo_t& info, ucontext_t& context);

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
void give_back_holdings(Incident& incident);
void resume(Incident& incident, Failure& failure);

}  // namespace ptmon::collector
